"""The component's exports.

The top level runs during the build. Its memory, as it then stands, is what every
instance starts from, and no module can be loaded afterwards.
"""

import dataclasses
import gc
import importlib
import inspect
import json
import logging
import random
from collections.abc import Callable
from typing import Any, get_type_hints

from componentize_py_types import Err  # type: ignore[import-not-found]
from wit_world import exports  # type: ignore[import-not-found]
from wit_world.exports import stage as wit  # type: ignore[import-not-found]

from . import _config
from ._message import Message
from ._report import connect_logging, describe
from ._stage import Drop, functions

# The standard library loads these on first use, which would be too late.
_LAZY = [
    "_strptime",
    "encodings.ascii",
    "encodings.cp1252",
    "encodings.latin_1",
    "encodings.utf_8_sig",
    "encodings.utf_16",
    "encodings.utf_16_be",
    "encodings.utf_16_le",
]


@dataclasses.dataclass
class _NoConfig:
    pass


def _parameters(function: Callable[..., object]) -> list[str]:
    plain = inspect.unwrap(function)
    if inspect.iscoroutinefunction(plain) or inspect.isgeneratorfunction(plain):
        raise TypeError(f"`{plain.__name__}` cannot be async or a generator")
    return list(inspect.signature(function).parameters)


def _config_type() -> Any:
    """Checks the marked functions, and finds the type of their config."""
    if "stage" not in functions:
        raise TypeError("stage.py has no function marked @stage")
    names = _parameters(functions["stage"])
    if len(names) not in (1, 2):
        raise TypeError("the @stage function must take (message) or (message, config)")
    if "tick" in functions:
        if not hasattr(exports, "Timer"):
            raise TypeError("write the tick function in stage.py, under a line `@tick`")
        if len(_parameters(functions["tick"])) != len(names) + 1:
            raise TypeError(
                f"the @tick function must take ({', '.join(names)}, closing)"
            )
    if len(names) == 1:
        return _NoConfig
    hint = get_type_hints(functions["stage"]).get(names[1])
    if hint is None:
        raise TypeError(
            f"annotate `{names[1]}` with a dataclass of the stage's settings"
        )
    return hint


def _returned(value: object) -> str:
    return (
        f"the function returned {type(value).__name__}, but must return None; "
        "raise Drop(reason) to drop the message, or edit it to change it"
    )


for _name in _LAZY:
    importlib.import_module(_name)
# Set first, so that the stage can choose another level.
logging.root.setLevel(logging.NOTSET)
importlib.import_module("stage")
connect_logging()

_CONFIG_TYPE = _config_type()
_read_config = _config.reader(_CONFIG_TYPE)
_process = functions["stage"]
_CONTINUE = wit.Verdict_Continue()
_arguments: list[object] = []


class Stage:
    def init(self, config: str) -> None:
        # Or else every instance would continue the build's sequence.
        random.seed()
        try:
            value = _read_config(json.loads(config), "")
        except BaseException as error:
            raise Err(describe(error)) from error
        _arguments[:] = [] if _CONFIG_TYPE is _NoConfig else [value]

    def process(self, payload: bytes) -> object:
        try:
            result = _process(Message(payload), *_arguments)
        except Drop as drop:
            return wit.Verdict_Drop(drop.reason)
        except MemoryError:
            # A trap lets the host report the limit, and replace the instance.
            raise
        except BaseException as error:  # noqa: BLE001
            return wit.Verdict_Fail(describe(error))
        return _CONTINUE if result is None else wit.Verdict_Fail(_returned(result))


class Timer:
    def tick(self, closing: bool) -> None:
        try:
            if "tick" in functions:
                functions["tick"](Message(b""), *_arguments, closing)
        except MemoryError:
            raise
        except BaseException as error:
            raise Err(describe(error)) from error


# Later collections skip what the build made, and so leave its pages shared.
gc.collect()
gc.freeze()
