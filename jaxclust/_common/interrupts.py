"""Ctrl-C that comes after the last draw must not cost the results."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager


def hold_interrupt() -> None:
    """Until `interrupts_restored` ends, the next Ctrl-C is only answered. A second one raises."""
    _swap(signal.default_int_handler, _answer)


@contextmanager
def interrupts_restored() -> Iterator[None]:
    try:
        yield
    finally:
        _swap(_answer, signal.default_int_handler)


def _answer(*_: object) -> None:
    _swap(_answer, signal.default_int_handler)
    print("\nThe draws are made; summing them up. Ctrl-C again discards them.", file=sys.stderr)


def _swap(old: object, new: "signal._HANDLER") -> None:
    """A handler of the user's own is left alone, and only the main thread receives signals."""
    is_main = threading.current_thread() is threading.main_thread()
    if is_main and signal.getsignal(signal.SIGINT) is old:
        signal.signal(signal.SIGINT, new)
