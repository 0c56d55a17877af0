"""The `qbt` command. Private: its flags are the interface."""

import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from qbt import __version__
from qbt._errors import QbtError, QbtWarning


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command; a user's mistake gives one line on standard error."""
    try:
        return _run(arguments)
    except QbtError as error:
        print(f"qbt: error: {error}", file=sys.stderr)
    except MemoryError:
        print("qbt: error: out of memory; try a lower order or the EN model", file=sys.stderr)
    except KeyboardInterrupt:
        print("qbt: interrupted", file=sys.stderr)
        return 130
    except BrokenPipeError:  # the reader has gone, as with `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return 1


def _run(arguments: Sequence[str] | None) -> int:
    from cyclopts import App, CycloptsError, Parameter

    def show(message: Any, *_: Any) -> None:
        print(f"qbt: warning: {message}", file=sys.stderr)

    app = App(
        name="qbt",
        help="Reduce the swing dynamics of a power grid to a small quadratic model.",
        version=__version__,
        default_parameter=Parameter(negative=()),
        result_action="return_value",
    )
    for name, summary in {
        "reduce": "Reduce a grid, run both models, and report the error.",
        "info": "Describe a case and its swing models.",
        "simulate": "Run a saved model.",
        "screen": "Rank faults by their critical clearing time.",
    }.items():
        app.command(f"qbt.cli._{name}:{name}", name=name, help=summary)
    with warnings.catch_warnings():
        warnings.simplefilter("always", QbtWarning)
        warnings.showwarning = show  # type: ignore[assignment]
        try:
            app(arguments, exit_on_error=False, print_error=False)
        except CycloptsError as error:
            print(f"qbt: error: {error}", file=sys.stderr)
            return 2
    return 0
