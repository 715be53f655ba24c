package stagehost

// The component model's canonical ABI, for the few types that the interface uses.

import (
	"bytes"
	"fmt"
	"strings"
	"time"
	"unicode/utf8"
	"unsafe"
)

// resultArea takes what does not fit in one return value, in both directions. It is static
// because a Go stack may move. Goroutines are not preempted, so one area serves them all, if
// each reads it before it allocates.
var (
	resultArea [3]uint32
	result     = unsafe.Pointer(&resultArea)
)

// scratch is the region outside the Go heap where the host puts the strings and lists that it
// hands over.
var scratch struct {
	start, next, end uintptr
	// readers counts those who are copying out. A copy allocates, and the collector may then run
	// another goroutine, whose calls to the host must not overwrite what is being copied.
	readers int
}

func holdScratch() { scratch.readers++ }

func releaseScratch() {
	if scratch.readers--; scratch.readers == 0 {
		scratch.next = scratch.start
	}
}

// A span is a string or list in memory.
type span struct{ address, length uint32 }

func spanOf(data unsafe.Pointer, length uint32) span { return span{uint32(uintptr(data)), length} }

func view[T any](s span) []T {
	if s.length == 0 {
		// The address may be any small number, which the runtime refuses as a pointer.
		return []T{}
	}
	return unsafe.Slice((*T)(unsafe.Add(nil, s.address)), s.length)
}

// resultSpan returns the span that starts at a word of the result.
func resultSpan(word int) span { return span{resultArea[word], resultArea[word+1]} }

func liftBytes(s span) []byte {
	holdScratch()
	defer releaseScratch()
	return bytes.Clone(view[byte](s))
}

func liftString(s span) string {
	holdScratch()
	defer releaseScratch()
	return string(view[byte](s))
}

// isSome reads an option's tag, of which the host writes only one byte.
func isSome() bool { return uint8(resultArea[0]) != 0 }

func liftOptionalString() (string, bool) {
	if !isSome() {
		return "", false
	}
	return liftString(resultSpan(1)), true
}

func liftOptionalBytes() ([]byte, bool) {
	if !isSome() {
		return nil, false
	}
	return liftBytes(resultSpan(1)), true
}

// liftStrings flattens a list whose items are each width strings.
func liftStrings(width uint32) []string {
	holdScratch()
	defer releaseScratch()
	spans := view[span](span{resultArea[0], resultArea[1] * width})
	texts := make([]string, len(spans))
	for i, s := range spans {
		texts[i] = string(view[byte](s))
	}
	return texts
}

func liftPairs() map[string]string {
	texts := liftStrings(2)
	pairs := make(map[string]string, len(texts)/2)
	for i := 0; i < len(texts); i += 2 {
		pairs[texts[i]] = texts[i+1]
	}
	return pairs
}

func liftTime(nanos uint64) time.Time { return time.Unix(int64(nanos/1e9), int64(nanos%1e9)) }

func lowerBytes(data []byte) (unsafe.Pointer, uint32) {
	return unsafe.Pointer(unsafe.SliceData(data)), uint32(len(data))
}

// lowerString panics, with the user's line, where the host would trap without it.
func lowerString(text string) (unsafe.Pointer, uint32) {
	if !utf8.ValidString(text) {
		panic(fmt.Sprintf("a string of %d bytes for the host is not UTF-8", len(text)))
	}
	return unsafe.Pointer(unsafe.StringData(text)), uint32(len(text))
}

func lowerSome(text string) (uint32, unsafe.Pointer, uint32) {
	data, length := lowerString(text)
	return 1, data, length
}

// lowerProse is for text that people read, which is better mended than refused.
func lowerProse(text string) (unsafe.Pointer, uint32) {
	if !utf8.ValidString(text) {
		text = strings.ToValidUTF8(text, "\uFFFD")
	}
	return unsafe.Pointer(unsafe.StringData(text)), uint32(len(text))
}
