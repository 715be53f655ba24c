"""The host's functions, and checks on what is handed to them.

The bindings trap on a value of the wrong type. An exception raised here instead
carries the caller's source line.
"""

# componentize-py makes this package during a build.
from wit_world.imports import host, message, state  # type: ignore[import-not-found]

__all__ = [
    "Data",
    "data",
    "host",
    "message",
    "optional",
    "printable",
    "state",
    "text",
    "unsigned",
]

Data = bytes | bytearray | memoryview | str


def text(value: str) -> str:
    if not isinstance(value, str):
        raise TypeError(f"expected str, not {type(value).__name__}")
    if not value.isascii():
        value.encode()  # Raises on a lone surrogate.
    return value


def optional(value: str | None) -> str | None:
    return None if value is None else text(value)


def printable(value: str) -> str:
    """For logs and failures, which must get through whatever they hold."""
    return value.encode(errors="backslashreplace").decode()


def data(value: Data) -> bytes:
    if isinstance(value, str):
        return value.encode()
    if isinstance(value, (bytes, bytearray, memoryview)):
        return bytes(value)
    raise TypeError(f"expected bytes or str, not {type(value).__name__}")


def unsigned(value: int) -> int:
    if not isinstance(value, int):
        raise TypeError(f"expected int, not {type(value).__name__}")
    if not 0 <= value < 2**32:
        raise ValueError(f"{value} is not between 0 and {2**32 - 1}")
    return value
