package stagehost

import "unsafe"

type pointer = unsafe.Pointer

//go:wasmimport stagehost:stage/message@1.0.0 id
func importID(out pointer)

//go:wasmimport stagehost:stage/message@1.0.0 kind
func importKind(out pointer)

//go:wasmimport stagehost:stage/message@1.0.0 version
func importVersion() uint32

//go:wasmimport stagehost:stage/message@1.0.0 from-id
func importFromID(out pointer)

//go:wasmimport stagehost:stage/message@1.0.0 to-id
func importToID(out pointer)

//go:wasmimport stagehost:stage/message@1.0.0 timestamp
func importTimestamp() uint64

//go:wasmimport stagehost:stage/message@1.0.0 content-key
func importContentKey(out pointer)

//go:wasmimport stagehost:stage/message@1.0.0 in-reply-to
func importInReplyTo(out pointer)

//go:wasmimport stagehost:stage/message@1.0.0 verified
func importVerified() uint32

//go:wasmimport stagehost:stage/message@1.0.0 signature
func importSignature(out pointer)

//go:wasmimport stagehost:stage/message@1.0.0 signed-bytes
func importSignedBytes(out pointer)

//go:wasmimport stagehost:stage/message@1.0.0 set-payload
func importSetPayload(payload pointer, payloadLen uint32)

//go:wasmimport stagehost:stage/message@1.0.0 set-kind
func importSetKind(kind pointer, kindLen uint32)

//go:wasmimport stagehost:stage/message@1.0.0 set-version
func importSetVersion(version uint32)

//go:wasmimport stagehost:stage/message@1.0.0 set-to-id
func importSetToID(some uint32, id pointer, idLen uint32)

//go:wasmimport stagehost:stage/message@1.0.0 set-content-key
func importSetContentKey(some uint32, key pointer, keyLen uint32)

//go:wasmimport stagehost:stage/message@1.0.0 set-in-reply-to
func importSetInReplyTo(some uint32, id pointer, idLen uint32)

//go:wasmimport stagehost:stage/message@1.0.0 header
func importHeader(name pointer, nameLen uint32, out pointer)

//go:wasmimport stagehost:stage/message@1.0.0 headers
func importHeaders(out pointer)

//go:wasmimport stagehost:stage/message@1.0.0 set-header
func importSetHeader(name pointer, nameLen uint32, some uint32, value pointer, valueLen uint32)

//go:wasmimport stagehost:stage/message@1.0.0 meta
func importMeta(name pointer, nameLen uint32, out pointer)

//go:wasmimport stagehost:stage/message@1.0.0 metadata
func importMetadata(out pointer)

//go:wasmimport stagehost:stage/message@1.0.0 set-meta
func importSetMeta(name pointer, nameLen uint32, some uint32, value pointer, valueLen uint32)

//go:wasmimport stagehost:stage/message@1.0.0 warn
func importWarn(reason pointer, reasonLen uint32)

//go:wasmimport stagehost:stage/message@1.0.0 emit
func importEmit(payload pointer, payloadLen uint32, some uint32, kind pointer, kindLen uint32, meta pointer, metaLen uint32)

//go:wasmimport stagehost:stage/message@1.0.0 flush
func importFlush()

//go:wasmimport stagehost:stage/state@1.0.0 get
func importStateGet(key pointer, keyLen uint32, out pointer)

//go:wasmimport stagehost:stage/state@1.0.0 set
func importStateSet(key pointer, keyLen uint32, value pointer, valueLen uint32, some uint32, ttl uint64)

//go:wasmimport stagehost:stage/state@1.0.0 delete
func importStateDelete(key pointer, keyLen uint32)

//go:wasmimport stagehost:stage/state@1.0.0 keys
func importStateKeys(prefix pointer, prefixLen uint32, some uint32, after pointer, afterLen uint32, limit uint32, out pointer)

//go:wasmimport stagehost:stage/host@1.0.0 log
func importLog(level uint32, text pointer, textLen uint32)

//go:wasmimport stagehost:stage/host@1.0.0 now
func importNow() uint64

//go:wasmimport stagehost:stage/host@1.0.0 personality
func importPersonality(name pointer, nameLen uint32, out pointer)
