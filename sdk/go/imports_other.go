//go:build !wasip1

package stagehost

// These let editors, go vet and tests of a stage's other functions work on any platform.

import "unsafe"

type pointer = unsafe.Pointer

const noHost = "the host is there only in WebAssembly; run `stagehost build` and `stagehost test`"

func importID(pointer) { panic(noHost) }

func importKind(pointer) { panic(noHost) }

func importVersion() uint32 { panic(noHost) }

func importFromID(pointer) { panic(noHost) }

func importToID(pointer) { panic(noHost) }

func importTimestamp() uint64 { panic(noHost) }

func importContentKey(pointer) { panic(noHost) }

func importInReplyTo(pointer) { panic(noHost) }

func importVerified() uint32 { panic(noHost) }

func importSignature(pointer) { panic(noHost) }

func importSignedBytes(pointer) { panic(noHost) }

func importSetPayload(pointer, uint32) { panic(noHost) }

func importSetKind(pointer, uint32) { panic(noHost) }

func importSetVersion(uint32) { panic(noHost) }

func importSetToID(uint32, pointer, uint32) { panic(noHost) }

func importSetContentKey(uint32, pointer, uint32) { panic(noHost) }

func importSetInReplyTo(uint32, pointer, uint32) { panic(noHost) }

func importHeader(pointer, uint32, pointer) { panic(noHost) }

func importHeaders(pointer) { panic(noHost) }

func importSetHeader(pointer, uint32, uint32, pointer, uint32) { panic(noHost) }

func importMeta(pointer, uint32, pointer) { panic(noHost) }

func importMetadata(pointer) { panic(noHost) }

func importSetMeta(pointer, uint32, uint32, pointer, uint32) { panic(noHost) }

func importWarn(pointer, uint32) { panic(noHost) }

func importEmit(pointer, uint32, uint32, pointer, uint32, pointer, uint32) { panic(noHost) }

func importFlush() { panic(noHost) }

func importStateGet(pointer, uint32, pointer) { panic(noHost) }

func importStateSet(pointer, uint32, pointer, uint32, uint32, uint64) { panic(noHost) }

func importStateDelete(pointer, uint32) { panic(noHost) }

func importStateKeys(pointer, uint32, uint32, pointer, uint32, uint32, pointer) { panic(noHost) }

func importLog(uint32, pointer, uint32) { panic(noHost) }

func importNow() uint64 { panic(noHost) }

func importPersonality(pointer, uint32, pointer) { panic(noHost) }
