"""What the learner is told, and what it hands back."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from cardlb.capacity.allowances import Allowance, Member
from cardlb.distributions import Floats
from cardlb.learning.calibration import Binding, Calibration
from cardlb.learning.concurrency.study import Finding
from cardlb.learning.trainer import Model
from cardlb.learning.warmth.study import Found, WarmSetting
from cardlb.policies import POLICIES
from cardlb.recipes import Traffic, for_present_backlog
from cardlb.shape import Shape
from cardlb.thresholds import Thresholds
from cardlb.warmth.marks import ColdCost

Source = Literal["fallback", "recipe", "tuned", "pinned"]


class Several(NamedTuple):
    """The backends that may have several jobs at once, whether they are in service or not."""

    backends: frozenset[int] = frozenset()
    auto: frozenset[int] = frozenset()  # those of them whose slots are to be learned
    max_slots: int = 1


@dataclass(frozen=True)
class Context:
    """What the learner is told rather than learns."""

    policy: str
    workers: tuple[int, ...]  # the backend of each
    set_speeds: Mapping[int, float] = field(default_factory=dict)
    unit: float | None = None
    pinned: Thresholds | None = None
    binding: Binding = "free"
    predict: bool = True
    send_at_once: bool = False
    hop: float = 0.0  # seconds from the end of one job to the start of a held one on that worker
    several: Several = field(default_factory=Several)
    warm: WarmSetting = field(default_factory=WarmSetting)

    def pinned_in_seconds(self, calibration: Calibration) -> Thresholds | None:
        if self.pinned and self.binding == "tags":
            return self.pinned.scaled(next(iter(calibration.curves.values()), calibration.unlearned).scale)
        return self.pinned


class Choice(NamedTuple):
    source: Source
    shape: Shape | None = None  # if tuned
    gain: float | None = None  # the share by which the mean was predicted to fall

    def thresholds(self, policy: str, traffic: Traffic) -> Thresholds | None:
        if self.shape:
            tuned = POLICIES[policy].fit(self.shape.thresholds(traffic.sizes), traffic.workers)
            return for_present_backlog(tuned, traffic) if tuned and POLICIES[policy].guards_tail else tuned
        return POLICIES[policy].recipe(traffic) if self.source == "recipe" else None


@dataclass(frozen=True)
class Recent:
    """The jobs since the last shift, for the twin to replay."""

    policy: str
    choice: Choice
    thresholds: Thresholds | None
    speeds: tuple[float, ...]
    overrun: float
    gaps: Floats
    sizes: Floats
    estimates: Floats
    shifts: int  # how many there had been
    useless_estimates: bool = False
    send_at_once: bool = False
    hop: float = 0.0  # it is within each of the sizes
    # If any backend has several slots. Each of `speeds` is then a slot's part of its backend's capacity.
    members: tuple[Member, ...] = ()


@dataclass(frozen=True)
class Plan:
    context: Context
    calibration: Calibration
    choice: Choice
    thresholds: Thresholds | None
    load: float | None = None
    recent: Recent | None = None
    blind: bool = False  # the estimates say next to nothing, so thresholds would be of no use
    reads: bool = True  # requests are worth reading for their features
    model: Model | None = None
    jobs: tuple[Floats, Floats] | None = None  # sizes and estimates, also from before a shift in the rate
    samples: bool = False  # the predictor needs only some of the jobs
    allowances: Mapping[int, Allowance] = field(default_factory=dict)  # of the backends with slots = "auto"
    findings: Mapping[int, Finding] = field(default_factory=dict)
    warm: tuple[Found, ...] = ()
    marks: bool = False  # requests are to be read for what they may find warm

    @property
    def cold_costs(self) -> list[ColdCost]:
        return [found.cost for found in self.warm]

    @property
    def overrun(self) -> float:
        return self.calibration.accuracy.overrun if self.calibration.accuracy else 0.0
