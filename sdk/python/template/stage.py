from dataclasses import dataclass

from stagehost import Drop, Message, stage


@dataclass
class Config:
    min: float


@stage
def keep(message: Message, config: Config) -> None:
    if message.json()["temperature"] < config.min:
        raise Drop("too_cold")
