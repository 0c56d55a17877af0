"""Ctrl-C as a plain `KeyboardInterrupt`, wherever it strikes."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.machinery import ExtensionFileLoader
from types import FrameType

#: The seconds after which a postponed interrupt is tried again: too short for a person to notice.
_RETRY_DELAY = 0.02


@contextmanager
def clean_interrupts() -> Iterator[None]:
    """Make Ctrl-C leave the block as a `KeyboardInterrupt`, with nothing printed.

    An extension module that is loading, or a callback, would print the interrupt or drop it. There
    it is postponed for a moment. A program that handles the signal itself is left alone.
    """
    on_main_thread = threading.current_thread() is threading.main_thread()
    has_default_handler = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if not (on_main_thread and has_default_handler):
        yield
        return
    handler = _Handler()
    handler.install()
    try:
        yield
    except KeyboardInterrupt:  # It may carry notes on what was saved.
        raise
    except BaseException:
        # After Ctrl-C this is the interrupt, which a library may have wrapped.
        if not handler.pressed:
            raise
    finally:
        signal.signal(signal.SIGINT, lambda *_: None)  # A timer may still fire while it is stopped.
        handler.uninstall()
    if handler.pressed:
        raise KeyboardInterrupt


class _Handler:
    """The main thread's handler of SIGINT, which remembers whether Ctrl-C was `pressed`."""

    def __init__(self) -> None:
        self.pressed = False
        self._main_thread_id = threading.get_ident()
        self._timers: list[threading.Timer] = []
        self._previous_hook = sys.unraisablehook

    def install(self) -> None:
        """Take over the signal, and the exceptions that Python cannot raise."""
        signal.signal(signal.SIGINT, self._on_signal)
        sys.unraisablehook = self._on_unraisable

    def uninstall(self) -> None:
        """Stop the postponed interrupts, and put back the handlers from before."""
        for timer in self._timers:
            timer.cancel()
            if timer.is_alive():
                timer.join()
        sys.unraisablehook = self._previous_hook
        signal.signal(signal.SIGINT, signal.default_int_handler)

    def _on_signal(self, number: int, frame: FrameType | None) -> None:
        """Raise the interrupt, unless an extension module is loading."""
        self.pressed = True
        if not _is_loading_extension(frame):
            raise KeyboardInterrupt
        self._postpone()

    def _on_unraisable(self, event: "sys.UnraisableHookArgs") -> None:
        """Try an interrupt again that a callback dropped, and hide the errors that follow one."""
        if isinstance(event.exc_value, KeyboardInterrupt):
            self._postpone()
        elif not self.pressed:
            self._previous_hook(event)

    def _postpone(self) -> None:
        """Have the signal sent again in a moment."""
        timer = threading.Timer(_RETRY_DELAY, self._send_signal)
        self._timers.append(timer)
        timer.start()

    def _send_signal(self) -> None:
        """Send SIGINT to the main thread."""
        if sys.platform == "win32":
            signal.raise_signal(signal.SIGINT)
        else:  # This also wakes the thread if it is waiting.
            signal.pthread_kill(self._main_thread_id, signal.SIGINT)


def _is_loading_extension(frame: FrameType | None) -> bool:
    """Tell whether this frame or one of its callers is importing a compiled module."""
    while frame is not None:
        is_import = frame.f_code.co_filename.startswith("<frozen importlib")
        if is_import and isinstance(frame.f_locals.get("self"), ExtensionFileLoader):
            return True
        frame = frame.f_back
    return False
