"""Reads a config table into the dataclass that describes it.

Readers are made during the build, so a type that has none fails there. An error
names the key and leaves out its value, which may be a secret.
"""

import dataclasses
import re
from collections.abc import Callable
from datetime import timedelta
from enum import Enum
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

from ._json import Pointer
from ._stage import Fail

Reader = Callable[[Any, str], Any]
"""Takes a value, and the path of its key."""

_PLAIN = {
    bool: "true or false",
    int: "an integer",
    float: "a number",
    str: "a string",
    list: "an array",
    dict: "a table",
}
_DURATION = re.compile(r"([0-9]{1,9}(?:\.[0-9]+)?) ?(ms|s|m|h|d)")
_SECONDS = {"ms": 0.001, "s": 1, "m": 60, "h": 3600, "d": 86400}


def reader(hint: Any) -> Reader:
    origin, arguments = get_origin(hint), get_args(hint)
    if hint is Any:
        return lambda value, _: value
    if hint in _PLAIN:
        return lambda value, path: _plain(hint, value, path)
    if hint is Pointer:
        return _pointer
    if hint is timedelta:
        return _duration
    if origin is list:
        return _list(reader(arguments[0]))
    if origin is dict and arguments[0] is str:
        return _dict(reader(arguments[1]))
    if origin is Literal:
        return _choice([(choice, choice) for choice in arguments])
    if origin in (Union, UnionType):
        # TOML has no null, so None can only be a default.
        return _either([reader(each) for each in arguments if each is not NoneType])
    if isinstance(hint, type) and issubclass(hint, Enum):
        return _choice([(member.value, member) for member in hint])
    if isinstance(hint, type) and dataclasses.is_dataclass(hint):
        return _dataclass(hint)
    raise TypeError(
        f"a config cannot hold {hint}; use bool, int, float, str, timedelta, Pointer, "
        "a Literal, an Enum, a dataclass, or a list, dict or union of those"
    )


def _plain(kind: type, value: Any, path: str) -> Any:
    if type(value) is kind or (kind is float and type(value) is int):
        return value
    raise Fail(f"`{path}` must be {_PLAIN[kind]}")


def _pointer(value: Any, path: str) -> Pointer:
    try:
        return Pointer(_plain(str, value, path))
    except ValueError as error:
        raise Fail(f"`{path}`: {error}") from None


def _duration(value: Any, path: str) -> timedelta:
    match = _DURATION.fullmatch(value) if isinstance(value, str) else None
    if not match:
        raise Fail(
            f'`{path}` must be a time such as "500ms", "30s", "5m", "2h" or "7d"'
        )
    return timedelta(seconds=float(match[1]) * _SECONDS[match[2]])


def _list(read: Reader) -> Reader:
    return lambda value, path: [
        read(item, f"{path}[{index}]")
        for index, item in enumerate(_plain(list, value, path))
    ]


def _dict(read: Reader) -> Reader:
    return lambda value, path: {
        key: read(item, _below(path, key))
        for key, item in _plain(dict, value, path).items()
    }


def _choice(choices: list[tuple[Any, Any]]) -> Reader:
    def read(value: Any, path: str) -> Any:
        for written, meant in choices:
            if type(value) is type(written) and value == written:
                return meant
        listed = ", ".join(repr(written) for written, _ in choices)
        raise Fail(f"`{path}` must be one of {listed}")

    return read


def _either(readers: list[Reader]) -> Reader:
    def read(value: Any, path: str) -> Any:
        problems = []
        for each in readers:
            try:
                return each(value, path)
            except Fail as problem:
                problems.append(str(problem))
        raise Fail(", or ".join(problems))

    return read


def _dataclass(kind: type) -> Reader:
    hints = get_type_hints(kind)
    # A trailing underscore lets a field be named for a keyword, such as `from`.
    fields = {
        field.name.rstrip("_").replace("_", "-"): (field, reader(hints[field.name]))
        for field in dataclasses.fields(kind)
        if field.init
    }
    known = ", ".join(f"`{key}`" for key in fields) or "no keys"

    def read(value: Any, path: str) -> Any:
        for key in _plain(dict, value, path):
            if key not in fields:
                raise Fail(f"unknown key `{_below(path, key)}`; expected {known}")
        given = {}
        for key, (field, read_field) in fields.items():
            if key in value:
                given[field.name] = read_field(value[key], _below(path, key))
            elif field.default is field.default_factory is dataclasses.MISSING:
                raise Fail(f"missing key `{_below(path, key)}`")
        return kind(**given)

    return read


def _below(path: str, key: str) -> str:
    return f"{path}.{key}" if path else key
