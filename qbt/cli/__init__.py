"""The `qbt` command. Private: its flags are the interface."""

import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

from qbt._errors import QbtError, QbtWarning
from qbt._version import __version__
from qbt.cli import _streams
from qbt.cli._encoding import any_encoding
from qbt.cli._interrupts import clean_interrupts
from qbt.cli._lists import joined_lists
from qbt.cli._streams import discard, is_failed_output, say

# The functions import cyclopts themselves, so that Ctrl-C during that import is handled too.
if TYPE_CHECKING:
    from cyclopts import App, CycloptsError

#: The command NAME is the function NAME of the module `_NAME`, which is imported only to run it.
_COMMANDS = {
    "reduce": "Reduce a grid, run both models, and report the error.",
    "info": "Describe a case, and say what is and is not modelled.",
    "simulate": "Run a grid or a saved model through a fault or a step.",
    "modes": "List the least damped swings, and the machines that take part.",
    "screen": "Rank faults by critical clearing time, or losses of units by nadir.",
}

#: The exit statuses follow the shells' custom, in which a signal gives 128 plus its number.
_SUCCESS = 0
_FAILURE = 1
_BAD_USAGE = 2
_INTERRUPTED = 130


def command() -> int:
    """Run `main` as a process of its own, which is about to exit.

    Returns
    -------
    int
        The exit status, as for `main`.
    """
    _streams.is_own_process = True
    try:
        return main()
    finally:  # The work is over, and an interrupt of Python's exit would print a traceback.
        signal.signal(signal.SIGINT, signal.SIG_IGN)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command. A user's mistake gives one line on standard error.

    Parameters
    ----------
    arguments : sequence of str, optional
        The words after `qbt`. By default they are those of the process.

    Returns
    -------
    int
        The exit status: 0 for success, 1 for an error, 2 for a command line that cannot be parsed,
        and 130 after Ctrl-C.
    """
    if sys.stdout is None:
        _print_error("standard output is closed; to discard it, send it to the null device")
        return _FAILURE
    try:
        with clean_interrupts(), any_encoding():
            status = _run(arguments)
            sys.stdout.flush()  # A failure must show here, and not when Python exits.
            return status
    except QbtError as error:
        _print_error(str(error))
    except MemoryError:
        _print_error("out of memory; try a lower order or the EN model")
    except KeyboardInterrupt as interrupt:
        say(". ".join(["interrupted", *getattr(interrupt, "__notes__", ())]))
        return _INTERRUPTED
    except BrokenPipeError:  # The reader has gone, as with `| head`.
        discard(sys.stdout)
    except OSError as error:
        if not is_failed_output(error):
            raise
        discard(sys.stdout)
        _print_error(f"cannot write to standard output: {error.strerror}")
    return _FAILURE


def _run(arguments: Sequence[str] | None) -> int:
    """Parse the command line, call the command that it names, and return the exit status."""
    from cyclopts import CycloptsError

    app = _application()
    words = joined_lists(sys.argv[1:] if arguments is None else arguments)
    with _one_line_warnings():
        try:
            app(words, exit_on_error=False, print_error=False)
        except CycloptsError as error:
            _print_error(_usage_message(error))
            return _BAD_USAGE
    return _SUCCESS


def _application() -> "App":
    """Build the parser of all commands."""
    from cyclopts import App, Parameter

    app = App(
        name="qbt",
        help="Simulate the dynamics of a power grid, and reduce them to a small quadratic model.",
        version=__version__,
        default_parameter=Parameter(negative=()),
        result_action="return_value",
        suppress_keyboard_interrupt=False,  # `main` reports it, with its notes
    )
    for name, summary in _COMMANDS.items():
        app.command(f"qbt.cli._{name}:{name}", name=name, help=summary)
    return app


def _usage_message(error: "CycloptsError") -> str:
    """Return the parser's message, with a hint if words were left over."""
    from cyclopts import UnusedCliTokensError

    if "--dyr" in (error.root_input_tokens or ()):
        return f"{str(error).rstrip('.')}. A DYR file follows --machines"
    if not isinstance(error, UnusedCliTokensError):
        return str(error)
    has_dyr_file = any(".dyr" in word.lower() for word in error.unused_tokens or ())
    hint = "a DYR file follows --machines" if has_dyr_file else "see --help"
    return f"{str(error).rstrip('.')}. Only the case stands without a flag; {hint}"


@contextmanager
def _one_line_warnings() -> Iterator[None]:
    """Print each warning as one line, without Python's file name and source line."""

    def show(message: Warning | str, *_: object) -> None:
        say(f"warning: {message}")

    with warnings.catch_warnings():
        # Deprecations are a matter between libraries, on which no user can act.
        warnings.simplefilter("ignore", DeprecationWarning)
        warnings.simplefilter("always", QbtWarning)
        warnings.showwarning = show  # type: ignore[assignment]
        yield


def _print_error(message: str) -> None:
    """Print an error as one line on standard error."""
    say(f"error: {message}")
