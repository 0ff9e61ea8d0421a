"""Letting a process that is told to stop clear up first."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


def _exit(number: int, frame: Any) -> None:
    raise SystemExit(128 + number)  # what a shell reports for a signal


@contextmanager
def unwinding_on_sigterm() -> Iterator[None]:
    """Within this block, SIGTERM runs `finally` clauses as Ctrl-C does, unless the program handles it itself."""
    may_handle = threading.current_thread() is threading.main_thread()
    if not may_handle or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGTERM, _exit)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
