"""Strict, compact JSON, and pointers into it."""

import json
import re
from typing import Any, NoReturn


def _refuse(word: str) -> NoReturn:
    raise ValueError(f"{word} is not a JSON number")


_decode = json.JSONDecoder(parse_constant=_refuse).decode
_encode = json.JSONEncoder(
    ensure_ascii=False, allow_nan=False, separators=(",", ":")
).encode
_INDEX = re.compile("0|[1-9][0-9]{0,17}")


def load(data: bytes, what: str) -> Any:
    try:
        return _decode(data.decode())
    except ValueError as error:
        raise ValueError(f"{what} is not JSON: {error}") from None


def dump(value: object) -> bytes:
    # A lone surrogate, which JSON allows, goes back to its \u escape.
    return _encode(value).encode(errors="backslashreplace")


class Pointer:
    """A JSON pointer such as `/a/0/b`. In a config, it is checked at load."""

    __slots__ = ("_steps", "_text")

    def __init__(self, text: str) -> None:
        if text and not text.startswith("/"):
            raise ValueError(f"`{text}` is not a JSON pointer; start it with `/`")
        if re.search("~(?![01])", text):
            raise ValueError(
                f"`{text}` is not a JSON pointer; "
                "write `~` as `~0`, and `/` in a key as `~1`"
            )
        self._text = text
        self._steps = [
            step.replace("~1", "/").replace("~0", "~") for step in text.split("/")[1:]
        ]

    def get(self, document: Any) -> Any:
        """The value that it names in parsed JSON, or None if that is missing."""
        for step in self._steps:
            if isinstance(document, dict):
                document = document.get(step)
            elif (
                isinstance(document, list)
                and _INDEX.fullmatch(step)
                and int(step) < len(document)
            ):
                document = document[int(step)]
            else:
                return None
        return document

    def __str__(self) -> str:
        return self._text

    def __repr__(self) -> str:
        return f"Pointer({self._text!r})"
