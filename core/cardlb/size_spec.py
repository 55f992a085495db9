"""The text form of a size distribution, such as `weibull:mean=1,scv=10`."""

import inspect
from collections.abc import Callable

from cardlb import distributions
from cardlb.distributions import SizeDistribution
from cardlb.errors import InputError

_FAMILIES: dict[str, Callable[..., SizeDistribution]] = {
    "weibull": distributions.Weibull,
    "exponential": distributions.Exponential,
    "lognormal": distributions.Lognormal,
    "bounded-pareto": distributions.BoundedPareto,
    "hyperexponential": distributions.Hyperexponential,
    "discrete": distributions.Discrete,
}
_LISTS = ("sizes", "weights")


def parse_sizes(spec: str) -> SizeDistribution:
    """Read `family:name=value,...`. Lists use slashes: `discrete:sizes=1/10,weights=9/1`.

    `cv` (standard deviation / mean) may stand for `scv`, its square.
    """
    name, _, rest = (part.strip() for part in spec.lower().partition(":"))
    if name not in _FAMILIES:
        raise InputError(
            f"unknown size distribution {name!r}: choose from {', '.join(_FAMILIES)}, "
            "as in weibull:mean=1,scv=10"
        )
    accepted = inspect.signature(_FAMILIES[name]).parameters
    values: dict[str, float | list[float]] = {}
    for item in filter(str.strip, rest.split(",")):
        key, value = _read_item(item, spec)
        if key not in accepted:
            raise InputError(f"{name} takes {', '.join(accepted)}, not {item.strip()!r}")
        if key in values:
            raise InputError(f"{spec!r} gives {key} twice: keep one")
        values[key] = value
    missing = [key for key, slot in accepted.items() if slot.default is slot.empty and key not in values]
    if missing:
        raise InputError(f"{name} needs {', '.join(missing)}, as in {name}:{missing[0]}=1")
    return _FAMILIES[name](**values)


def _read_item(item: str, spec: str) -> tuple[str, float | list[float]]:
    key, _, text = (part.strip() for part in item.partition("="))
    try:
        if key in _LISTS:
            return key, [float(number) for number in text.split("/")]
        value = float(text)
    except ValueError:
        raise InputError(f"cannot read {item.strip()!r} in {spec!r}: write name=number") from None
    return ("scv", value * abs(value)) if key == "cv" else (key, value)
