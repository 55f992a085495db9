"""`cardlb worker`."""

from enum import StrEnum
from typing import Annotated

import typer


class Mode(StrEnum):
    SLEEP = "sleep"
    BURN = "burn"
    SHARE = "share"


def worker(
    port: Annotated[int, typer.Option(min=0, max=65535, help="Port to listen on.")] = 9000,
    host: Annotated[str, typer.Option(help="Address to listen on.")] = "127.0.0.1",
    mode: Annotated[
        Mode, typer.Option(help="Sleep through a job, burn CPU for it, or share the time among all jobs.")
    ] = Mode.SLEEP,
    speed: Annotated[float, typer.Option(help="A job takes its size divided by this.")] = 1.0,
) -> None:
    """Run a test worker that does one job at a time.

    A request takes X-True-Size seconds, or else X-Job-Size, in order of arrival.
    """
    from cardlb_loadtest.worker import run_worker

    run_worker(host, port, mode, speed)
