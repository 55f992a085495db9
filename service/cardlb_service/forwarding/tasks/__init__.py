"""The HTTP side of tasks: a submit's hand-over to its pool, our own polls, and the replies to any poll."""
