"""What a stage is: its functions and its verdicts."""

from collections.abc import Callable
from typing import TypeVar

from ._wit import text

Function = TypeVar("Function", bound=Callable[..., None])

functions: dict[str, Callable[..., object]] = {}


class Drop(BaseException):
    """Raise it to stop the message on purpose, with a short reason such as `too_cold`.

    It is no error, so `except Exception` lets it through.
    """

    def __init__(self, reason: str) -> None:
        self.reason = text(reason)


class Fail(Exception):
    """Raise it to fail with just this text. Other exceptions add their source line."""


def stage(function: Function) -> Function:
    """Marks `function(message, config)` as the stage. If it returns, the message goes on.

    `config` is annotated with a dataclass, or left out by a stage without settings.
    """
    return _register("stage", function)


def tick(function: Function) -> Function:
    """Marks `function(message, config, closing)`, which runs with a blank message.

    It runs at the entry's `tick` interval, and with `closing` when the inputs end.
    It takes `config` only if the stage does.
    """
    return _register("tick", function)


def _register(role: str, function: Function) -> Function:
    if role in functions:
        raise TypeError(f"only one function can be marked @{role}")
    functions[role] = function
    return function
