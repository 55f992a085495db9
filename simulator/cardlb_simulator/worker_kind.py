"""The kind of worker that a user describes, and the slots that it is to get."""

from typing import Literal, NamedTuple, TypedDict

from cardlb.capacity.allowances import Allowance, Member
from cardlb.concurrency import UNLIMITED, Concurrency
from cardlb.errors import InputError

Slots = int | Literal["auto"]

DEFAULT_MAX_SLOTS = 64  # as in the proxy
_MAX_SLOWDOWN = 100


class KindOptions(TypedDict, total=False):
    at_once: int | None
    cores: int | None
    slowdown: float | None
    slots: Slots | None
    max_slots: int


class WorkerKind(NamedTuple):
    concurrency: Concurrency
    slots: Slots
    max_slots: int

    @classmethod
    def of(
        cls, at_once: int | None = None, cores: int | None = None, slowdown: float | None = None,
        slots: Slots | None = None, max_slots: int = DEFAULT_MAX_SLOTS,
    ) -> "WorkerKind":  # fmt: skip
        """None stands for what was not given."""
        concurrency = concurrency_of(at_once, cores, slowdown)
        if slots is None:
            slots = "auto" if concurrency.at_once > 1 else 1
        if slots != "auto":
            _check_count("--slots", slots, "auto or ")
        _check_count("--max-slots", max_slots)
        return cls(concurrency, slots, max_slots)

    @property
    def is_the_papers(self) -> bool:
        """It runs one job at a time, and is sent no more."""
        return self.concurrency.at_once == 1 and self.slots in (1, "auto")

    @property
    def most_slots(self) -> int:
        return min(self.max_slots, self.concurrency.at_once) if self.slots == "auto" else self.slots

    def member(self, speed: float) -> Member:
        """As it starts: under "auto", with every slot that it may have."""
        most = self.max_slots if self.slots == "auto" else self.slots
        return Member(self.concurrency, Allowance(most, most), speed, self.slots == "auto")


def concurrency_of(at_once: int | None, cores: int | None, slowdown: float | None) -> Concurrency:
    """To name cores or a slowdown is to say that jobs share the worker."""
    if at_once is None:
        at_once = 1 if cores is None and slowdown is None else UNLIMITED
    if slowdown is None:
        slowdown = 0.0 if cores is None else 1.0
    cores = 1 if cores is None else cores
    _check_count("--at-once", at_once)
    _check_count("--cores", cores)
    if not 0 <= slowdown <= _MAX_SLOWDOWN:
        raise InputError(f"--slowdown must be from 0 to {_MAX_SLOWDOWN}, not {slowdown:g}")
    return Concurrency(at_once, cores, float(slowdown))


def _check_count(flag: str, value: object, or_else: str = "") -> None:
    if value not in range(1, UNLIMITED + 1):
        raise InputError(f"{flag} must be {or_else}a whole number from 1 to {UNLIMITED}, not {value!r:.40}")
