"""The proxy's tuner process. It answers pickled calls on its standard streams until its input ends."""

import contextlib
import itertools
import os
import pickle
import sys
import time
from importlib import import_module

# Loading XGBoost and fitting the first trees must not wait for a core, even where workers fill them all.
_URGENT_FITS = 6


def _give_way(task: str, calls: int) -> None:
    """A process runs only fits, or only simulations. Its priority can only fall."""
    if task == "fit" and calls < _URGENT_FITS:
        return
    with contextlib.suppress(AttributeError, OSError):
        os.setpriority(os.PRIO_PROCESS, 0, 10 if task == "fit" else 19)
        if task != "fit":  # at any niceness, Linux may let it finish a time slice while a request waits
            os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))


def main() -> None:
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever a library prints must not pass for an answer

    for calls in itertools.count():
        name, arguments = pickle.load(sys.stdin.buffer)
        _give_way(name, calls)
        # Each task is a function in the module of its name. A process loads only what its own need.
        task = getattr(import_module(f"{__package__}.{name}"), name)
        started = time.process_time()
        answer = task(*arguments)
        pickle.dump((answer, time.process_time() - started), answers)
        answers.flush()


if __name__ == "__main__":
    try:
        main()
    except (BrokenPipeError, EOFError, pickle.UnpicklingError):
        os._exit(0)  # the proxy has gone
