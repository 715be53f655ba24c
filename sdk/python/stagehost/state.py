"""Durable key-value state, held by the host and committed with the message's outcome.

A config's `__post_init__` may read it, but not write it.
"""

from datetime import timedelta
from typing import Any

from . import _json, _wit

_MILLISECOND = timedelta(milliseconds=1)


def get(key: str) -> bytes | None:
    """The value of `key`, unless it is unset or has expired."""
    return _wit.state.get(_wit.text(key))


def get_json(key: str, default: Any = None) -> Any:
    """The value of `key` parsed as JSON, or else `default`."""
    value = get(key)
    return default if value is None else _json.load(value, f"state `{key}`")


def set(key: str, value: _wit.Data, *, ttl: timedelta | None = None) -> None:
    """Sets `key`, for `ttl` (rounded up to a millisecond) or else for good."""
    if not (ttl is None or isinstance(ttl, timedelta)):
        raise TypeError(f"ttl must be a timedelta, not {type(ttl).__name__}")
    milliseconds = None if ttl is None else max(0, -(-ttl // _MILLISECOND))
    _wit.state.set(_wit.text(key), _wit.data(value), milliseconds)


def set_json(key: str, value: object, *, ttl: timedelta | None = None) -> None:
    """Sets `key` to `value` as JSON."""
    set(key, _json.dump(value), ttl=ttl)


def delete(key: str) -> None:
    """Removes `key`, if it is set."""
    _wit.state.delete(_wit.text(key))


def keys(prefix: str = "", *, after: str | None = None, limit: int) -> list[str]:
    """Up to `limit` keys that start with `prefix`, in byte order, past `after`."""
    return _wit.state.keys(
        _wit.text(prefix), _wit.optional(after), _wit.unsigned(limit)
    )
