package stagehost

import "unsafe"

// A component may call no import while the host is in cabi_realloc, and Go's allocator may at
// any time start or assist a collection, which reads the clock. So cabi_realloc stays off the Go
// heap, and the collector can run as usual everywhere else, in the middle of a call too.

// sbrk is how the runtime itself grows memory, so it never hands the same bytes out again.
//
//go:linkname sbrk runtime.sbrk
func sbrk(size uintptr) unsafe.Pointer

const wasmPage = 64 << 10

// Until the runtime is up, the caller is the WASI adapter, which keeps what it gets.
var runtimeIsUp bool

func init() { runtimeIsUp = true }

// The host never resizes, since its strings are UTF-8 already.
//
//go:wasmexport cabi_realloc
//go:nosplit
func realloc(_, _, align, size uint32) uint32 {
	if !runtimeIsUp {
		return uint32(reserve(uintptr(size)))
	}
	at := (scratch.next + uintptr(align) - 1) &^ (uintptr(align) - 1)
	if at+uintptr(size) > scratch.end {
		// The old region may hold earlier parts of the same value, so it is left as it is.
		// Doubling keeps all the old ones together smaller than the new one.
		room := max(wasmPage, 2*(scratch.end-scratch.start))
		for room < uintptr(size) {
			room *= 2
		}
		at = reserve(room)
		scratch.start, scratch.end = at, at+room
	}
	scratch.next = at + uintptr(size)
	return uint32(at)
}

//go:nosplit
func reserve(size uintptr) uintptr {
	at := uintptr(sbrk(size))
	if at == 0 {
		// This ends in a trap, which the host reports as the refusal of memory that it is.
		panic("out of memory")
	}
	return at
}
