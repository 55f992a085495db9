"""The file behind `--report`, for `simulate` and `tune`."""

import os
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from cardlb import InputError
from cardlb_cli.measurements import note, progress
from cardlb_cli.workload_options import WorkloadOptions
from cardlb_service.config.atomic_file import replace_file

if TYPE_CHECKING:
    from cardlb_simulator import Result, Workload


def check_target(path: Path, *in_use: str | Path | None) -> None:
    """Refuse before the run what could not, or should not, be written after it."""
    try:
        is_folder, taken = path.is_dir(), path.exists()
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}. Choose another --report") from None
    if is_folder or not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise InputError(f"cannot write {path}: give --report a file in a folder that exists and is writable")
    if any(other and os.path.realpath(other) == os.path.realpath(path) for other in in_use):
        raise InputError(f"{path} is also given to another flag: choose another --report")
    if taken and path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{path} exists and is not named .html, so it was kept: choose another --report")


def write(
    path: Path,
    command: str,
    options: WorkloadOptions,
    notes: Sequence[str],
    workload: "Workload",
    rows: Iterable[tuple[str, "Result"]],
    fixed: Collection[str],
) -> None:
    """`fixed` has the labels of the rows whose thresholds stay the same at other loads."""
    from cardlb_simulator import report

    title = f"cardlb {command}: {options.sizes or options.trace}"
    marked = [report.Row(label, result, label in fixed) for label, result in rows]
    with progress("of the report", after_s=2) as show:
        page = report.render(
            title, [*notes, f"Seed {options.seed}."], workload, marked,
            jobs=options.jobs, trials=options.trials, seed=options.seed, progress=show,
        )  # fmt: skip
    try:
        replace_file(path, page.encode(errors="replace"))  # a file's name need not be valid UTF-8
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}. Choose another --report") from None
    note(f"Wrote {path}.")
