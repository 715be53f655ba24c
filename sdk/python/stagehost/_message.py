"""The message in hand."""

from collections.abc import Callable, Iterator, Mapping, MutableMapping
from typing import Any, NamedTuple

from . import _json
from ._wit import Data, data, optional, text, unsigned
from ._wit import message as host


class _Calls(NamedTuple):
    get: Callable[[str], str | None]
    set: Callable[[str, str | None], None]
    all: Callable[[], list[tuple[str, str]]]


class Fields(MutableMapping[str, str]):
    """Headers or metadata, read from the host and written to it one at a time."""

    __slots__ = ("_host",)

    def __init__(self, calls: _Calls) -> None:
        self._host = calls

    def __getitem__(self, name: str) -> str:
        value = self._host.get(text(name))
        if value is None:
            raise KeyError(name)
        return value

    def __setitem__(self, name: str, value: str) -> None:
        self._host.set(text(name), text(value))

    def __delitem__(self, name: str) -> None:
        if name not in self:
            raise KeyError(name)
        self._host.set(name, None)

    def __iter__(self) -> Iterator[str]:
        return (name for name, _ in self._host.all())

    def __len__(self) -> int:
        return len(self._host.all())

    def __repr__(self) -> str:
        return repr(dict(self._host.all()))


_HEADERS = Fields(_Calls(host.header, host.set_header, host.headers))
_META = Fields(_Calls(host.meta, host.set_meta, host.metadata))


class Message:
    """Holds the payload. Every other field costs a call to the host when it is read."""

    __slots__ = ("_payload",)

    def __init__(self, payload: bytes) -> None:
        self._payload = payload

    @property
    def payload(self) -> bytes:
        """The payload's bytes."""
        return self._payload

    @payload.setter
    def payload(self, value: bytes) -> None:
        self._payload = data(value)
        host.set_payload(self._payload)

    @property
    def text(self) -> str:
        """The payload as UTF-8 text."""
        return self._payload.decode()

    @text.setter
    def text(self, value: str) -> None:
        self.payload = data(value)

    def json(self) -> Any:
        """Parses the payload. Edits to the result count only after `set_json`."""
        return _json.load(self._payload, "the payload")

    def set_json(self, value: object) -> None:
        """Replaces the payload with `value` as JSON."""
        self.payload = _json.dump(value)

    @property
    def headers(self) -> Fields:
        """Its headers, which travel with it and are signed."""
        return _HEADERS

    @property
    def meta(self) -> Fields:
        """Its metadata, which stays on this node."""
        return _META

    @property
    def id(self) -> str | None:
        """Its id, once it has one."""
        return host.id()

    @property
    def from_id(self) -> str:
        """The node that sent it."""
        return host.from_id()

    @property
    def timestamp(self) -> int:
        """Its time, in nanoseconds since the Unix epoch."""
        return host.timestamp()

    @property
    def verified(self) -> bool:
        """Whether the host's `verify` stage has accepted its signature."""
        return host.verified()

    @property
    def signature(self) -> bytes | None:
        """The envelope's signature, for a custom check."""
        return host.signature()

    @property
    def signed_bytes(self) -> bytes:
        """The bytes that the signature must sign."""
        return host.signed_bytes()

    @property
    def kind(self) -> str:
        """Its kind, such as `sensor:reading`."""
        return host.kind()

    @kind.setter
    def kind(self, value: str) -> None:
        host.set_kind(text(value))

    @property
    def version(self) -> int:
        """The version of its kind's schema."""
        return host.version()

    @version.setter
    def version(self, value: int) -> None:
        host.set_version(unsigned(value))

    @property
    def to_id(self) -> str | None:
        """The node that it is addressed to."""
        return host.to_id()

    @to_id.setter
    def to_id(self, value: str | None) -> None:
        host.set_to_id(optional(value))

    @property
    def content_key(self) -> str | None:
        """The key that it shares with messages of the same content."""
        return host.content_key()

    @content_key.setter
    def content_key(self, value: str | None) -> None:
        host.set_content_key(optional(value))

    @property
    def in_reply_to(self) -> str | None:
        """The id of the message that it answers."""
        return host.in_reply_to()

    @in_reply_to.setter
    def in_reply_to(self, value: str | None) -> None:
        host.set_in_reply_to(optional(value))

    def warn(self, reason: str) -> None:
        """Records a warning on its outcome, and lets it go on."""
        host.warn(text(reason))

    def emit(
        self,
        payload: Data,
        *,
        kind: str | None = None,
        meta: Mapping[str, str] | None = None,
    ) -> None:
        """Sends a child to the next stage, whether this one continues or is dropped.

        It inherits the kind, headers and metadata as they stand now.
        """
        pairs = [(text(name), text(meta[name])) for name in meta] if meta else []
        host.emit(data(payload), optional(kind), pairs)

    def emit_json(
        self,
        value: object,
        *,
        kind: str | None = None,
        meta: Mapping[str, str] | None = None,
    ) -> None:
        """Emits a child whose payload is `value` as JSON."""
        self.emit(_json.dump(value), kind=kind, meta=meta)

    def flush(self) -> None:
        """Releases the children emitted so far, and waits while downstream is full.

        They stand even if the call then fails, so a retry may repeat them.
        """
        host.flush()
