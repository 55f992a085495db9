"""The phases of an exchange, and the moves between them. docs/request-life.md charts them."""

from enum import Enum


class Phase(Enum):
    READING = "its body is coming, or being stored or examined"
    WAITING = "it waits for a slot, for a first backend, or to be sent again"
    CONNECTING = "it has a backend, but no connection to it yet"
    RUNNING = "it is sent, or being sent, and the reply has not begun"
    RELAYING = "the reply, or a tunnel, is passing through"
    MERGING = "every pool is being asked for its list"
    DONE = "it is released and recorded"

    __hash__ = object.__hash__  # Enum's own is Python code, and this is on the busy path


# An enum's members are slow to look up.
READING, WAITING, CONNECTING, RUNNING, RELAYING, MERGING, DONE = Phase
SENT = (RUNNING, RELAYING)  # the backend may have the request

# With an idle connection it skips CONNECTING. Moves back are retries, but for the one to READING,
# which is for a job whose pool a reload has taken away.
MOVES = {
    READING: (WAITING, MERGING, DONE),
    WAITING: (RUNNING, CONNECTING, DONE, READING, WAITING),
    CONNECTING: (RUNNING, DONE, WAITING),
    RUNNING: (DONE, RELAYING, WAITING, CONNECTING, RUNNING),
    RELAYING: (DONE,),
    MERGING: (DONE,),
    DONE: (),
}
