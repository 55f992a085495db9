"""The proxy's tuner process. It answers pickled calls on its standard streams until its input ends."""

import os
import pickle
import sys
import time


def main() -> None:
    os.nice(19)
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # whatever a library prints must not pass for an answer

    from cardlb_simulator.online.review import review
    from cardlb_simulator.online.what_if import what_if

    while True:
        name, arguments = pickle.load(sys.stdin.buffer)
        started = time.process_time()
        answer = review(*arguments) if name == "review" else what_if(*arguments)
        pickle.dump((answer, time.process_time() - started), answers)
        answers.flush()


if __name__ == "__main__":
    try:
        main()
    except (BrokenPipeError, EOFError, pickle.UnpicklingError):
        os._exit(0)  # the proxy has gone
