"""Carries exceptions and log records to the host."""

import logging
import os
import sys
import traceback

from . import _wit
from ._stage import Fail

_SDK = os.path.dirname(__file__) + "/"
_PROJECT = os.path.dirname(os.path.dirname(__file__)) + "/"
_MOST_FRAMES = 8
_MOST_CAUSES = 4
_LEVELS = [
    (logging.ERROR, _wit.host.Level.ERROR),
    (logging.WARNING, _wit.host.Level.WARN),
    (logging.INFO, _wit.host.Level.INFO),
    (logging.DEBUG, _wit.host.Level.DEBUG),
]


def describe(error: BaseException) -> str:
    """One line with the exception, where it was raised, and its causes."""
    parts = [_one(error)]
    while not isinstance(error, Fail) and len(parts) <= _MOST_CAUSES:
        cause = error.__cause__ if error.__suppress_context__ else error.__context__
        if cause is None:
            break
        parts.append(_one(cause))
        error = cause
    return _wit.printable("; caused by ".join(parts))


def _one(error: BaseException) -> str:
    if isinstance(error, Fail):
        return str(error)
    places = [
        f"{frame.f_code.co_filename.removeprefix(_PROJECT)}:{line}"
        for frame, line in traceback.walk_tb(error.__traceback__)
        if frame.f_code.co_filename.startswith(_PROJECT)
        and not frame.f_code.co_filename.startswith(_SDK)
    ]
    # The place comes first, because the host cuts a long detail short.
    text = type(error).__name__
    if places:
        text += " at " + ", from ".join(reversed(places[-_MOST_FRAMES:]))
    if message := str(error):
        text += f": {message}"
    if isinstance(error, ModuleNotFoundError):
        text += "; a stage has only the modules that are imported at the top of a file"
    return text


class _Formatter(logging.Formatter):
    def formatException(self, ei: tuple) -> str:
        return describe(ei[1]) if ei[1] else ""


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        level = next(
            (level for least, level in _LEVELS if record.levelno >= least),
            _wit.host.Level.TRACE,
        )
        _wit.host.log(level, _wit.printable(self.format(record)))


def connect_logging() -> None:
    """Sends records to the node's log, which adds the time and level itself."""
    handler = _Handler()
    handler.setFormatter(_Formatter())
    logging.root.handlers = [handler]
    sys.stdout.reconfigure(line_buffering=True)  # type: ignore[union-attr]
