"""The conformance stage: does what the metadata `op` says."""

import logging
from dataclasses import dataclass
from datetime import timedelta

from stagehost import Drop, Fail, Message, host, stage, state, tick

log = logging.getLogger(__name__)


@dataclass
class Config:
    greeting: str
    min: float = 0


@stage
def act(message: Message, config: Config) -> None:
    match message.meta.get("op"):
        case None:
            if message.json()["temperature"] < config.min:
                raise Drop("too_cold")
        case "echo":
            message.payload *= 2
        case "text":
            message.text = f"{config.greeting}, {message.text}"
        case "json":
            message.set_json({"greeting": config.greeting, "got": message.json()})
        case "drop":
            raise Drop(message.text)
        case "fail":
            raise Fail(message.text)
        case "throw":
            raise RuntimeError(message.text)
        case "spin":
            while True:
                pass
        case "read":
            message.set_json(read(message))
        case "edit":
            message.kind = "edited"
            message.version = 7
            message.to_id = "core"
            message.content_key = "key"
            message.in_reply_to = "0123456789abcdef0123456789abcdef"
            message.headers["h"] = message.meta["m"] = message.text
        case "clear":
            message.to_id = message.content_key = message.in_reply_to = None
            message.headers.pop("h", None)
            message.meta.pop("m", None)
        case "emit":
            message.emit("one")
            message.flush()
            message.emit(b"two", kind="child", meta={"n": "2"})
            raise Fail("after flush") if message.text == "fail" else Drop("split")
        case "warn":
            message.warn(message.text)
        case "log":
            log.log(host.TRACE, "trace %s", message.text)
            log.debug("debug %s", message.text)
            log.info("info %s", message.text)
            log.warning("warn %s", message.text)
            log.error("error %s", message.text)
        case "set":
            state.set(message.meta["key"], message.payload)
        case "set-ttl":
            state.set(message.meta["key"], message.payload, ttl=timedelta(seconds=1))
        case "delete":
            state.delete(message.meta["key"])
        case "get":
            value = state.get(message.meta["key"])
            if value is None:
                raise Drop("absent")
            message.payload = value
        case "keys":
            after = message.meta.get("after")
            message.set_json(state.keys(message.text, after=after, limit=2))
        case "hog":
            for _ in range(400):
                bytearray(1 << 20)
        case op:
            raise Fail(f"unknown op {op}")


def read(message: Message) -> dict[str, object]:
    return {
        "has-id": message.id is not None,
        "kind": message.kind,
        "version": message.version,
        "from-id": message.from_id,
        "to-id": message.to_id,
        "content-key": message.content_key,
        "in-reply-to": message.in_reply_to,
        "verified": message.verified,
        "signed": message.signature is not None,
        "signed-bytes": len(message.signed_bytes),
        "timely": message.timestamp > 0 and abs(host.now() - message.timestamp) < 10**9,
        "headers": dict(message.headers),
        "metadata": dict(message.meta),
        "header": message.headers.get("h"),
        "chill": host.personality("chill"),
    }


@tick
def on_tick(message: Message, config: Config, closing: bool) -> None:
    message.emit("closing" if closing else "tick")
