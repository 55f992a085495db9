"""How `loadtest` and `demo` print: results on standard output, progress and warnings on standard error."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

import typer
from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeRemainingColumn
from rich.table import Column, Table

from cardlb_loadtest.processes import ProcessError
from cardlb_loadtest.summary import Summary, milliseconds


def note(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


@contextmanager
def explained_failures() -> Iterator[None]:
    try:
        yield
    except ProcessError as error:
        note(f"cardlb: {error}")
        raise typer.Exit(1) from None


@contextmanager
def progress(done: str = "of requests ended", after_s: float = 0.0) -> Iterator[Callable[[float], None]]:
    """A bar on a terminal; in a log, a line for each tenth once `after_s` have passed."""
    console = Console(stderr=True)
    if console.is_terminal:
        columns = BarColumn(), TaskProgressColumn(), done, TimeRemainingColumn()
        with Progress(*columns, console=console, transient=True, refresh_per_second=2) as bar:
            task = bar.add_task(done, total=1)
            yield lambda share: bar.update(task, completed=share)
        return
    shown, quiet_until = 0, time.monotonic() + after_s

    def log_tenths(share: float) -> None:
        nonlocal shown
        if int(share * 10) > shown and time.monotonic() >= quiet_until:
            shown = int(share * 10)
            note(f"  {shown * 10}% {done}")

    yield log_tenths


def print_table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    first, *others = headings
    columns = [Column(first, no_wrap=True), *(Column(heading, justify="right") for heading in others)]
    table = Table(*columns, box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for row in rows:
        table.add_row(*row)
    # A table that is too wide is better wrapped by the terminal than robbed of its last digits.
    Console(markup=False, highlight=False, width=1000).print(table)


def describe_traffic(summary: Summary) -> str:
    return (
        f"Offered load {summary.offered_load or 0:.3f}. "
        f"Generator lag {milliseconds(summary.lag.mean)} ms (p99 {milliseconds(summary.lag.p99)} ms)."
    )
