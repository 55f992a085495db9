"""Lets one kernel serve many policies. These kernels are slow to compile, and what-if runs every policy."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

from cardlb_simulator.twin.jit import inlined

Function = Callable[..., Any]
Caller = Callable[[int, tuple[Any, ...]], Any]


def numbered(functions: Iterable[Function]) -> tuple[list[Function], Caller]:
    """The distinct functions, and one that calls any of them by its place in that list."""
    distinct = list(dict.fromkeys(functions))
    return distinct, _caller(distinct)


def _caller(functions: Sequence[Function]) -> Caller:
    half = len(functions) // 2
    if half:
        earlier, later = _caller(functions[:half]), _caller(functions[half:])

        def call(number: int, arguments: tuple[Any, ...]) -> Any:
            return earlier(number, arguments) if number < half else later(number - half, arguments)
    else:
        (only,) = functions

        def call(number: int, arguments: tuple[Any, ...]) -> Any:
            return only(*arguments)

    # Machine code is linked by name, also with what another process has cached.
    call.__qualname__ = "_or_".join(function.__name__ for function in functions) + "_by_number"
    return inlined(call)
