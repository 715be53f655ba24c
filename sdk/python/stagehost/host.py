"""The node's clock and personality. Its log is reached through `logging`."""

from . import _wit

TRACE = 5
"""The `logging` level of the node's `trace`."""


def now() -> int:
    """Nanoseconds since the Unix epoch, by a clock that test cases can move."""
    return _wit.host.now()


def personality(name: str) -> int | None:
    """One trait of the node's personality, such as `chill`, from 0 to 100."""
    return _wit.host.personality(_wit.text(name))
