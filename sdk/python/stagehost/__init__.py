"""Write a stagehost stage as one decorated function.

`stagehost build` writes this package again whenever it differs, so do not edit it.
"""

from . import host, state
from ._json import Pointer
from ._message import Message
from ._stage import Drop, Fail, stage, tick

__all__ = ["Drop", "Fail", "Message", "Pointer", "host", "stage", "state", "tick"]
