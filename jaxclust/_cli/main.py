"""Run the command, with each warning and each error on one line."""

import io
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from jaxclust._cli.parser import build_parser

_FAILED = 1
_INTERRUPTED = 130


def main(arguments: Sequence[str] | None = None) -> int:
    """The exit status: 0 once the results are written, converged or not."""
    options = build_parser().parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A name may not fit the terminal.
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            import_module(f"jaxclust._cli.{'fit' if options.command == 'fit' else 'saved'}").run(
                options
            )
        except KeyboardInterrupt:
            _complain("error", "interrupted.")
            return _INTERRUPTED
        except Exception as error:
            if options.traceback:
                raise
            _complain("error", _cause(error))
            return _FAILED
    return 0


def _cause(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{os.fsdecode(error.filename)}: {error.strerror}."
    if isinstance(error, ValueError | MemoryError | OSError) and str(error):
        return str(error)
    return f"{type(error).__name__}: {error} (--traceback shows where)"


def _show_warning(message: Warning | str, *details: Any, **named_details: Any) -> None:
    _complain("warning", str(message))


def _complain(kind: str, message: str) -> None:
    print(f"jaxclust: {kind}: {' '.join(message.split())}", file=sys.stderr, flush=True)
