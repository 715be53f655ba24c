"""Lets a reading through only when it differs enough from the last one let through."""

import json
from dataclasses import dataclass
from datetime import timedelta
from decimal import Decimal

from stagehost import Drop, Fail, Message, Pointer, stage, state


@dataclass
class Config:
    field: Pointer
    band: float = 0
    key: Pointer | None = None
    max_silence: timedelta | None = None

    def __post_init__(self) -> None:
        if self.band < 0:
            raise Fail("`band` must not be negative")
        if self.max_silence == timedelta(0):
            raise Fail("`max-silence` must be above zero")


@stage
def deadband(message: Message, config: Config) -> None:
    reading = message.json()
    value = config.field.get(reading)
    if value is None:
        raise Drop("no_value")

    slot = "last"
    if config.key is not None:
        key = config.key.get(reading)
        if type(key) not in (str, int):
            raise Fail(f"the payload's `{config.key}` must be a string or an integer")
        slot = f"last:{key}"

    if not changed(state.get_json(slot), value, config.band):
        raise Drop("unchanged")
    # Once it expires, the next reading counts as the first.
    state.set_json(slot, value, ttl=config.max_silence)


def changed(last: object, value: object, band: float) -> bool:
    if type(last) in (int, float) and type(value) in (int, float):
        # In binary, 0.4 - 0.3 is more than 0.1.
        return abs(Decimal(str(value)) - Decimal(str(last))) > Decimal(str(band))
    # As text, because Python holds that True equals 1.
    return json.dumps(last, sort_keys=True) != json.dumps(value, sort_keys=True)
