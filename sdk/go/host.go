package stagehost

import (
	"fmt"
	"time"
)

// Level says how much a log line matters.
type Level uint32

// The levels of the node's log.
const (
	Trace Level = iota
	Debug
	Info
	Warn
	Error
)

// Log writes to the node's log, under the stage's name.
func Log(level Level, text string) {
	t, tLen := lowerProse(text)
	importLog(uint32(min(level, Error)), t, tLen)
}

// Logf is [Log] with the formatting of fmt.Sprintf.
func Logf(level Level, format string, args ...any) { Log(level, fmt.Sprintf(format, args...)) }

// Now returns the node's time. Unlike time.Now, it follows the clock of `stagehost test`.
func Now() time.Time { return liftTime(importNow()) }

// Personality returns one trait of the node's personality, such as "chill", from 0 to 100.
func Personality(name string) (int, bool) {
	n, nLen := lowerString(name)
	importPersonality(n, nLen, result)
	if !isSome() {
		return 0, false
	}
	return int(uint8(resultArea[0] >> 8)), true
}
