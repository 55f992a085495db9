"""Joins the subcommands, and turns a user's mistake into one message and exit code 2.

Subcommands import what is slow to load inside their functions, so that `--help` is quick.
"""

import sys
from importlib.metadata import version
from typing import Annotated

import typer

from cardlb.errors import InputError, Unavailable
from cardlb_cli.demo import demo
from cardlb_cli.loadtest import loadtest
from cardlb_cli.serve import serve
from cardlb_cli.simulate import simulate
from cardlb_cli.status import status
from cardlb_cli.tune import tune
from cardlb_cli.worker import worker

_TRY_AGAIN = 75  # EX_TEMPFAIL: a supervisor restarts on this, but not on 2

app = typer.Typer(
    no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None
)
for _command in (serve, status, worker, simulate, tune, loadtest, demo):
    app.command()(_command)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"cardlb {version('cardlb')}")
        raise typer.Exit


@app.callback()
def _root(
    _version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """A size-aware load balancer for workers that do one job at a time."""


def main() -> None:
    try:
        app(prog_name="cardlb")
    except InputError as error:
        print(f"cardlb: {error}", file=sys.stderr)
        sys.exit(_TRY_AGAIN if isinstance(error, Unavailable) else 2)
