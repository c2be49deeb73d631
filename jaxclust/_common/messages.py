"""The wording that errors and warnings share."""

import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import Any

import numpy as np

_LIBRARIES = ("jaxclust", "sklearn", "contextlib")
_LONGEST_NAME = 60
_HELD_BACK: ContextVar[tuple[type[Warning], ...]] = ContextVar("held back", default=())


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the user's own line, however deep in the library the cause was found."""
    if category in _HELD_BACK.get():
        return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def held_back(*categories: type[Warning]) -> Iterator[None]:
    """Keep `warn` from these in this thread, for a caller that will word the warning better."""
    token = _HELD_BACK.set((*_HELD_BACK.get(), *categories))
    try:
        yield
    finally:
        _HELD_BACK.reset(token)


def quoted(name: Any) -> str:
    """A name or a cell on one short line, with control characters escaped."""
    text = repr(name.item() if isinstance(name, np.generic) else name)
    return text if len(text) <= _LONGEST_NAME else f"{text[: _LONGEST_NAME - 4]}...{text[-1]}"


def listed(names: Sequence[Any] | np.ndarray, most: int = 8) -> str:
    shown = ", ".join(quoted(name) for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def joined(parts: list[str], last: str = "and") -> str:
    return f" {last} ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))
