package stagehost

import (
	"bytes"
	"encoding/json"
	"fmt"
	"maps"
	"runtime"
	"slices"
	"time"
	"unsafe"
)

// Message is the message in hand. It holds the payload; every other field costs a call to the
// host when it is read. Its methods are for use during the call that it was given to.
//
// Names, keys and values must be UTF-8, or the method panics. Payloads may be any bytes.
type Message struct {
	payload []byte
}

// Payload returns the payload's bytes, which the stage may keep. Changing them changes the
// message only through [Message.SetPayload].
func (m *Message) Payload() []byte { return m.payload }

// Text returns the payload as a string.
func (m *Message) Text() string { return string(m.payload) }

// JSON decodes the payload into the value that into points to.
func (m *Message) JSON(into any) error {
	if err := json.Unmarshal(m.payload, into); err != nil {
		return fmt.Errorf("cannot read the payload as JSON: %w", err)
	}
	return nil
}

// SetPayload replaces the payload.
func (m *Message) SetPayload(payload []byte) {
	m.payload = payload
	importSetPayload(lowerBytes(payload))
}

// SetText replaces the payload with text.
func (m *Message) SetText(text string) { m.SetPayload([]byte(text)) }

// SetJSON replaces the payload with value as JSON.
func (m *Message) SetJSON(value any) error {
	payload, err := marshal(value)
	if err == nil {
		m.SetPayload(payload)
	}
	return err
}

// marshal differs from json.Marshal in leaving <, > and & as they are.
func marshal(value any) ([]byte, error) {
	var text bytes.Buffer
	encoder := json.NewEncoder(&text)
	encoder.SetEscapeHTML(false)
	err := encoder.Encode(value)
	return bytes.TrimSuffix(text.Bytes(), []byte("\n")), err
}

// ID returns its id, once it has one.
func (m *Message) ID() (string, bool) {
	importID(result)
	return liftOptionalString()
}

// Kind returns its kind, such as "sensor:reading".
func (m *Message) Kind() string {
	importKind(result)
	return liftString(resultSpan(0))
}

// Version returns the version of its kind's schema.
func (m *Message) Version() uint32 { return importVersion() }

// FromID returns the node that sent it.
func (m *Message) FromID() string {
	importFromID(result)
	return liftString(resultSpan(0))
}

// ToID returns the node that it is addressed to, if any.
func (m *Message) ToID() (string, bool) {
	importToID(result)
	return liftOptionalString()
}

// Timestamp returns its time.
func (m *Message) Timestamp() time.Time { return liftTime(importTimestamp()) }

// ContentKey returns the key that it shares with messages of the same content, if any.
func (m *Message) ContentKey() (string, bool) {
	importContentKey(result)
	return liftOptionalString()
}

// InReplyTo returns the id of the message that it answers, if any.
func (m *Message) InReplyTo() (string, bool) {
	importInReplyTo(result)
	return liftOptionalString()
}

// Verified reports whether the host's verify stage has accepted its signature.
func (m *Message) Verified() bool { return importVerified() != 0 }

// Signature returns the envelope's signature, if any, for a custom check.
func (m *Message) Signature() ([]byte, bool) {
	importSignature(result)
	return liftOptionalBytes()
}

// SignedBytes returns the bytes that the signature must sign.
func (m *Message) SignedBytes() []byte {
	importSignedBytes(result)
	return liftBytes(resultSpan(0))
}

// SetKind changes its kind.
func (m *Message) SetKind(kind string) { importSetKind(lowerString(kind)) }

// SetVersion changes its schema version.
func (m *Message) SetVersion(version uint32) { importSetVersion(version) }

// SetToID addresses it to a node.
func (m *Message) SetToID(id string) { importSetToID(lowerSome(id)) }

// ClearToID removes its recipient.
func (m *Message) ClearToID() { importSetToID(0, nil, 0) }

// SetContentKey sets its content key.
func (m *Message) SetContentKey(key string) { importSetContentKey(lowerSome(key)) }

// ClearContentKey removes its content key.
func (m *Message) ClearContentKey() { importSetContentKey(0, nil, 0) }

// SetInReplyTo sets the id that it answers.
func (m *Message) SetInReplyTo(id string) { importSetInReplyTo(lowerSome(id)) }

// ClearInReplyTo removes the id that it answers.
func (m *Message) ClearInReplyTo() { importSetInReplyTo(0, nil, 0) }

// Header returns one header. Headers travel with the message and are signed.
func (m *Message) Header(name string) (string, bool) {
	n, nLen := lowerString(name)
	importHeader(n, nLen, result)
	return liftOptionalString()
}

// Headers returns a copy of every header.
func (m *Message) Headers() map[string]string {
	importHeaders(result)
	return liftPairs()
}

// SetHeader sets a header.
func (m *Message) SetHeader(name, value string) {
	n, nLen := lowerString(name)
	v, vLen := lowerString(value)
	importSetHeader(n, nLen, 1, v, vLen)
}

// DeleteHeader removes a header.
func (m *Message) DeleteHeader(name string) {
	n, nLen := lowerString(name)
	importSetHeader(n, nLen, 0, nil, 0)
}

// Meta returns one item of metadata, which stays on this node.
func (m *Message) Meta(name string) (string, bool) {
	n, nLen := lowerString(name)
	importMeta(n, nLen, result)
	return liftOptionalString()
}

// Metadata returns a copy of all metadata.
func (m *Message) Metadata() map[string]string {
	importMetadata(result)
	return liftPairs()
}

// SetMeta sets metadata. A name that the host reserves fails the message with "sealed".
func (m *Message) SetMeta(name, value string) {
	n, nLen := lowerString(name)
	v, vLen := lowerString(value)
	importSetMeta(n, nLen, 1, v, vLen)
}

// DeleteMeta removes an item of metadata.
func (m *Message) DeleteMeta(name string) {
	n, nLen := lowerString(name)
	importSetMeta(n, nLen, 0, nil, 0)
}

// Warn records a warning on its outcome, and lets it go on.
func (m *Message) Warn(reason string) { importWarn(lowerProse(reason)) }

// Emit sends a child to the next stage, whether this message continues or is dropped. It
// inherits the kind, headers and metadata as they stand now.
func (m *Message) Emit(payload []byte) { m.EmitChild(Child{Payload: payload}) }

// EmitJSON emits a child whose payload is value as JSON.
func (m *Message) EmitJSON(value any) error {
	payload, err := marshal(value)
	if err == nil {
		m.Emit(payload)
	}
	return err
}

// A Child is a message to emit.
type Child struct {
	Payload []byte
	// Kind replaces the parent's, unless it is empty.
	Kind string
	// Meta is added to the parent's metadata.
	Meta map[string]string
}

// EmitChild emits a child with a kind of its own, or with added metadata.
func (m *Message) EmitChild(child Child) {
	var hasKind uint32
	if child.Kind != "" {
		hasKind = 1
	}
	// Spans hide their addresses from the collector, so texts keeps the strings on the heap,
	// where they do not move, and alive.
	var texts []string
	var spans []span
	if len(child.Meta) > 0 {
		for _, name := range slices.Sorted(maps.Keys(child.Meta)) {
			texts = append(texts, name, child.Meta[name])
		}
		for _, text := range texts {
			spans = append(spans, spanOf(lowerString(text)))
		}
	}
	p, pLen := lowerBytes(child.Payload)
	k, kLen := lowerString(child.Kind)
	meta := unsafe.Pointer(unsafe.SliceData(spans))
	importEmit(p, pLen, hasKind, k, kLen, meta, uint32(len(spans)/2))
	runtime.KeepAlive(texts)
}

// Flush releases the children emitted so far, and waits while downstream is full. They stand
// even if the call then fails, so a retry may repeat them.
func (m *Message) Flush() { importFlush() }
