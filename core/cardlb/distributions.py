"""Job size distributions, described by how they spread *load* over sizes."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cardlb.errors import InputError

Floats = NDArray[np.float64]

# Jobs of one size are told apart by stretching each by a random part of this share. A cut that
# falls on such an atom can then split it, and is still one plain number in a config file.
ATOM_WIDTH = 1e-9


class SizeDistribution(ABC):
    """A distribution of job sizes S, in seconds on one worker."""

    sample_size: float = math.inf  # how many jobs it was measured from

    @abstractmethod
    def moment_below(self, order: int, size: float) -> float:
        """E[S^order; S < size]. Order 0 is the share of jobs, order 1 their work."""

    @abstractmethod
    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        """Draw `count` sizes."""

    @property
    def mean(self) -> float:
        return self.moment_below(1, math.inf)

    @property
    def second_moment(self) -> float:
        return self.moment_below(2, math.inf)

    @property
    def scv(self) -> float:
        """Variance / mean², which the paper calls "cv"."""
        return max(self.second_moment / self.mean**2 - 1, 0.0)

    def share_below(self, size: float) -> float:
        """The share of the load that jobs below `size` carry."""
        return self.moment_below(1, size) / self.mean

    def cut(self, share: float) -> float:
        """The size below which jobs carry `share` of the load (not of the count)."""
        if share <= 0:
            return 0.0
        return math.inf if share >= 1 else self._cut(share)

    def _cut(self, share: float) -> float:
        from scipy.optimize import brentq  # scipy loads slowly, and most commands never get here

        mean = self.mean
        power = brentq(lambda x: self.share_below(mean * math.exp(x)) - share, -200, 200, xtol=1e-13)
        return mean * math.exp(power)


def _require_positive(**values: float) -> None:
    for name, value in values.items():
        if not 1e-30 <= value <= 1e30:
            raise InputError(f"{name} must be a positive number (1e-30 to 1e30), not {value:g}")


def _gamma_below(shape: float, limit: float) -> float:
    """The lower incomplete gamma function."""
    from scipy.special import gammainc

    return math.gamma(shape) * float(gammainc(shape, limit))


class Weibull(SizeDistribution):
    """The paper's family. With scv 1 it is exponential."""

    def __init__(self, mean: float = 1.0, scv: float = 1.0) -> None:
        from scipy.optimize import brentq

        _require_positive(mean=mean)
        if not 1e-4 <= scv <= 1e6:
            raise InputError(f"a Weibull's scv must be from 0.0001 to 1e6, not {scv:g}")

        def excess(power: float) -> float:
            return math.lgamma(1 + 2 * power) - 2 * math.lgamma(1 + power) - math.log1p(scv)

        self.shape = 1.0 if scv == 1 else 1 / float(brentq(excess, 1e-3, 50))
        self.scale = mean / math.gamma(1 + 1 / self.shape)

    def moment_below(self, order: int, size: float) -> float:
        with np.errstate(over="ignore"):
            limit = float(np.power(size / self.scale, self.shape))
        return self.scale**order * _gamma_below(1 + order / self.shape, limit)

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        if self.shape == 1:
            return self.scale * rng.standard_exponential(count)
        # numpy vectorises logarithms in single precision only. Seven digits are plenty for a random
        # size, and this is several times faster than rng.weibull.
        powers = rng.standard_exponential(count).astype(np.float32)
        with np.errstate(divide="ignore"):
            np.log(powers, out=powers)
        powers *= 1 / self.shape
        return np.multiply(np.exp(powers, out=powers), self.scale, dtype=np.float64)


class Exponential(Weibull):
    def __init__(self, mean: float = 1.0) -> None:
        super().__init__(mean, 1.0)


class Lognormal(SizeDistribution):
    def __init__(self, mean: float = 1.0, scv: float = 1.0) -> None:
        _require_positive(mean=mean, scv=scv)
        self.sigma = math.sqrt(math.log1p(scv))
        self.mu = math.log(mean) - self.sigma**2 / 2

    def moment_below(self, order: int, size: float) -> float:
        if size <= 0:
            return 0.0
        score = (math.log(size) - self.mu) / self.sigma - order * self.sigma
        whole = math.exp(order * self.mu + (order * self.sigma) ** 2 / 2)
        return whole * math.erfc(-score / math.sqrt(2)) / 2

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        return np.exp(self.mu + self.sigma * rng.standard_normal(count))


class BoundedPareto(SizeDistribution):
    """Density proportional to size^(−alpha − 1) from `low` to `high`."""

    def __init__(self, alpha: float, low: float, high: float) -> None:
        _require_positive(alpha=alpha, low=low, high=high)
        if low >= high:
            raise InputError(f"low ({low:g}) must be below high ({high:g})")
        self.alpha, self.low, self.high = alpha, low, high
        self._mass = 1 - math.pow(low / high, alpha)

    def moment_below(self, order: int, size: float) -> float:
        span = math.log(min(max(size, self.low), self.high) / self.low)
        power = order - self.alpha
        integral = math.expm1(power * span) / power if power else span
        return self.alpha * self.low**order * integral / self._mass

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        return self.low * (1 - self._mass * rng.random(count)) ** (-1 / self.alpha)


class Hyperexponential(SizeDistribution):
    """Two exponential phases that each carry half of the load."""

    def __init__(self, mean: float = 1.0, scv: float = 1.0) -> None:
        _require_positive(mean=mean)
        if not 1 <= scv <= 1e6:
            raise InputError(f"a hyperexponential's scv must be from 1 to 1e6, not {scv:g}")
        common = (1 + math.sqrt((scv - 1) / (scv + 1))) / 2
        self._phases = [(chance, mean / (2 * chance)) for chance in (common, 1 - common)]

    def moment_below(self, order: int, size: float) -> float:
        return sum(p * mean**order * _gamma_below(1 + order, size / mean) for p, mean in self._phases)

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        (common, short), (_, long) = self._phases
        return rng.standard_exponential(count) * np.where(rng.random(count) < common, short, long)


class Discrete(SizeDistribution):
    """A finite set of sizes, each with a weight. Cuts split the atoms that they fall on."""

    def __init__(self, sizes: ArrayLike, weights: Sequence[float] | Floats | None = None) -> None:
        given = np.asarray(sizes, dtype=np.float64)
        if given.ndim != 1 or not np.all((given >= 0) & (given <= 1e100)):
            raise InputError("sizes must be a list of numbers from 0 to 1e100")
        if weights is None:
            self._sizes, counts = np.unique(given, return_counts=True)
            mass, self.sample_size = counts.astype(np.float64), len(given)
        else:
            if len(weights) != len(given) or not all(0 <= weight < math.inf for weight in weights):
                raise InputError("give one finite weight of 0 or more for each size")
            self._sizes, places = np.unique(given, return_inverse=True)
            mass = np.bincount(places, weights).astype(np.float64)
        if not np.sum(mass * self._sizes) > 0:
            raise InputError("at least one size must be above 0")
        mass /= mass.sum()
        self._totals = [np.append(0.0, np.cumsum(mass * self._sizes**order)) for order in range(3)]

    def moment_below(self, order: int, size: float) -> float:
        totals = self._totals[order]
        last = int(np.searchsorted(self._sizes, size)) - 1
        if last < 0:
            return 0.0
        atom = float(self._sizes[last])
        part = min((size / atom - 1) / ATOM_WIDTH, 1.0) if atom else 1.0
        return float(totals[last] + part * (totals[last + 1] - totals[last]))

    def _cut(self, share: float) -> float:
        totals = self._totals[1]
        work = share * totals[-1]
        atom = int(np.searchsorted(totals, work)) - 1
        part = (work - totals[atom]) / (totals[atom + 1] - totals[atom])
        # Two sizes may lie closer than an atom is wide, and cuts must still rise with the share.
        return float(
            np.min(self._sizes[atom + 1 : atom + 2], initial=self._sizes[atom] * (1 + ATOM_WIDTH * part))
        )

    def sample(self, rng: np.random.Generator, count: int) -> Floats:
        return self._sizes[np.searchsorted(self._totals[0][1:-1], rng.random(count), side="right")]


class Empirical(Discrete):
    """The sizes of a sample, each as likely as it was frequent."""

    def __init__(self, sizes: ArrayLike) -> None:
        super().__init__(sizes)
