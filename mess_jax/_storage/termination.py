"""Save when a scheduler ends the job with SIGTERM, then let the signal take effect."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from types import FrameType


class Saver:
    """Calls `save` on request and at SIGTERM, but never while a save is under way."""

    def __init__(self, save: Callable[[], None]) -> None:
        self._save, self._is_saving = save, False
        self._pending: Callable[[], None] | None = None

    def __call__(self) -> None:
        self._is_saving = True
        try:
            self._save()
        finally:
            self._is_saving = False
            pending, self._pending = self._pending, None
            if pending:
                pending()

    @contextlib.contextmanager
    def on_sigterm(self) -> Iterator[None]:
        previous = signal.getsignal(signal.SIGTERM)
        is_main = threading.current_thread() is threading.main_thread()
        if not is_main or previous in (signal.SIG_IGN, None):
            yield
            return

        def pass_on(frame: FrameType | None) -> None:
            if callable(previous):
                previous(signal.SIGTERM, frame)
            else:
                signal.signal(signal.SIGTERM, signal.SIG_DFL)
                signal.raise_signal(signal.SIGTERM)

        def handle(_: int, frame: FrameType | None) -> None:
            self._pending = lambda: pass_on(frame)
            if not self._is_saving:
                self()

        signal.signal(signal.SIGTERM, handle)
        try:
            yield
        finally:
            if signal.getsignal(signal.SIGTERM) is handle:
                signal.signal(signal.SIGTERM, previous)
