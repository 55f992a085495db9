"""The kind of worker that the test worker plays, to and from its flags."""

from cardlb.concurrency import UNLIMITED, Concurrency
from cardlb.errors import InputError
from cardlb_loadtest.scenario import MAX_LOAD
from cardlb_simulator.worker_kind import concurrency_of


def from_flags(
    at_once: int | None = None, cores: int | None = None, slowdown: float | None = None, mode: str = "sleep"
) -> Concurrency:
    """None stands for a flag that was not given."""
    kind = concurrency_of(at_once, 1 if cores is None and mode == "share" else cores, slowdown)
    if mode == "burn" and kind.at_once > 1:
        raise InputError("--mode burn runs one job at a time: drop it, or --at-once, --cores and --slowdown")
    return kind


def to_flags(kind: Concurrency) -> list[str]:
    return [f"--at-once={kind.at_once}", f"--cores={kind.cores}", f"--slowdown={kind.slowdown}"]


def checked_slots(text: str) -> str:
    """For `cardlb serve --slots`, so that a mistake shows before any server starts."""
    if text != "auto" and text not in map(str, range(1, UNLIMITED + 1)):
        raise InputError(f"--slots must be auto or a whole number from 1 to {UNLIMITED}, not {text!r}")
    return text


def offered_load(kind: Concurrency, share: float) -> float:
    """The seconds of work a second that are this share of the most that one such worker can do."""
    most = kind.best_throughput()
    if most > MAX_LOAD:
        raise InputError(
            f"such a worker does {most:,.0f} seconds of work a second, and a test offers at most {MAX_LOAD}: "
            "lower --at-once or --cores, or raise --slowdown"
        )
    return share * most
