"""The `qbt` command. Private: its flags are the interface."""

import codecs
import io
import os
import signal
import sys
import threading
import unicodedata
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from importlib.machinery import ExtensionFileLoader
from types import FrameType
from typing import Any

from qbt import __version__
from qbt._errors import QbtError, QbtWarning


def command() -> int:
    """`main`, as a process of its own."""
    try:
        return main()
    finally:  # the work is over, and an interrupt of Python's exit would print a traceback
        signal.signal(signal.SIGINT, signal.SIG_IGN)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command; a user's mistake gives one line on standard error."""
    try:
        with _clean_interrupts(), _any_encoding():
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


@contextmanager
def _clean_interrupts() -> Iterator[None]:
    """Make Ctrl-C a plain `KeyboardInterrupt`, wherever it strikes.

    An extension module that is loading, or a callback, would print it or drop it. There it is put
    off for a moment.
    """
    thread = threading.current_thread()
    is_ours = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if thread is not threading.main_thread() or not is_ours:
        yield
        return
    pressed, timers, report = False, [], sys.unraisablehook

    def again() -> None:
        if sys.platform == "win32":
            signal.raise_signal(signal.SIGINT)
        else:  # this also wakes the thread if it waits
            signal.pthread_kill(thread.ident or 0, signal.SIGINT)

    def put_off() -> None:
        timers.append(timer := threading.Timer(0.02, again))
        timer.start()

    def interrupt(_: int, frame: FrameType | None) -> None:
        nonlocal pressed
        pressed = True
        if _is_loading_extension(frame):
            put_off()
        else:
            raise KeyboardInterrupt

    def dropped(event: Any) -> None:
        if isinstance(event.exc_value, KeyboardInterrupt):
            put_off()
        elif not pressed:
            report(event)

    signal.signal(signal.SIGINT, interrupt)
    sys.unraisablehook = dropped
    try:
        yield
    except BaseException:
        if not pressed:  # otherwise it is the interrupt, which some library has wrapped
            raise
    finally:
        signal.signal(signal.SIGINT, lambda *_: None)
        for timer in timers:
            timer.cancel()
            if timer.is_alive():
                timer.join()
        sys.unraisablehook = report
        signal.signal(signal.SIGINT, signal.default_int_handler)
    if pressed:
        raise KeyboardInterrupt


def _is_loading_extension(frame: FrameType | None) -> bool:
    while frame is not None:
        is_import = frame.f_code.co_filename.startswith("<frozen importlib")
        if is_import and isinstance(frame.f_locals.get("self"), ExtensionFileLoader):
            return True
        frame = frame.f_back
    return False


@contextmanager
def _any_encoding() -> Iterator[None]:
    """Spell out what a console or a pipe cannot encode, as with Greek letters in cp1252."""
    codecs.register_error("qbt.spell", _spell)
    with ExitStack() as stack:
        for stream in sys.stdout, sys.stderr:
            if isinstance(stream, io.TextIOWrapper):
                stack.callback(stream.reconfigure, errors=stream.errors)
                stream.reconfigure(errors="qbt.spell")
        yield


def _spell(error: Any) -> tuple[str, int]:
    character = error.object[error.start]
    name = unicodedata.name(character, "").split()
    if name[:1] == ["GREEK"]:
        text = name[-1].title() if "CAPITAL" in name else name[-1].lower()
    else:
        text = {"′": "'", "″": "''", "−": "-", "–": "-", "×": "x", "°": "deg"}.get(character, "")
    return text or character.encode("ascii", "backslashreplace").decode(), error.start + 1


def _run(arguments: Sequence[str] | None) -> int:
    from cyclopts import App, CycloptsError, Parameter

    from qbt.cli._lists import joined_lists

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
        "screen": "Rank faults by critical clearing time, or losses of units by nadir.",
    }.items():
        app.command(f"qbt.cli._{name}:{name}", name=name, help=summary)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # between libraries; no user can act
        warnings.simplefilter("always", QbtWarning)
        warnings.showwarning = show  # type: ignore[assignment]
        try:
            app(
                joined_lists(sys.argv[1:] if arguments is None else arguments),
                exit_on_error=False,
                print_error=False,
            )
        except CycloptsError as error:
            text = str(error)
            if "Unused" in text:
                hint = "a DYR file follows --machines" if ".dyr" in text.lower() else "see --help"
                text = f"{text.rstrip('.')}. Only the case stands without a flag; {hint}"
            print(f"qbt: error: {text}", file=sys.stderr)
            return 2
    return 0
