"""What passes between the event loop, the learner's thread, the admin API and other replicas."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from cardlb import Thresholds
from cardlb.capacity.allowances import Allowance
from cardlb.learning.calibration import Calibration
from cardlb.learning.concurrency.studies import Visits
from cardlb.learning.concurrency.study import Finding
from cardlb.learning.plan import Choice, Plan, Recent
from cardlb.learning.trainer import Trust
from cardlb.learning.warmth.samples import Start
from cardlb.learning.warmth.study import Found
from cardlb.prediction.features import Features
from cardlb.prediction.trees import TrainingSet, Trees


@dataclass(frozen=True)
class Change:
    time: float  # since the epoch
    policy: str
    workers: int
    source: str
    params: dict[str, list[float | None]] | None
    predicted_gain: float | None


@dataclass(frozen=True)
class LeaderPlan:
    """The part of a plan that replicas share."""

    policy: str
    workers: int
    calibration: Calibration
    choice: Choice
    thresholds: Thresholds | None
    trees: str = ""  # in base64
    trust: tuple[Trust | None, Trust | None] = (None, None)
    allowances: Mapping[int, Allowance] = field(default_factory=dict)
    findings: Mapping[int, Finding] = field(default_factory=dict)
    warm: tuple[Found, ...] = ()


@dataclass
class Observed:
    """What has happened since the learner's last step."""

    arrivals: bytearray = field(default_factory=bytearray)
    services: bytearray = field(default_factory=bytearray)
    features: dict[int, Features] = field(default_factory=dict)
    verdicts: list[tuple[Recent, Choice]] = field(default_factory=list)
    trees: tuple[Trees, int] | None = None
    visits: Visits | None = None
    starts: list[Start] = field(default_factory=list)


class Tasks(NamedTuple):
    """What a step may do besides learning."""

    save: bool
    review: bool
    fit: bool


class Step(NamedTuple):
    plan: Plan
    to_review: Recent | None
    to_fit: TrainingSet | None
    to_probe: set[int]  # backends
    cpu_seconds: float
