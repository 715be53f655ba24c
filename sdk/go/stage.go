// Package stagehost writes a stagehost stage as one plain function.
//
// The function returns nil to let the message continue, [Drop] to stop it on purpose, and any
// other error to fail it. A panic fails it too, with its value and source lines.
package stagehost

import (
	"errors"
	"fmt"
	"runtime"
	"strings"
)

// Drop returns the error that stops a message on purpose, with a short reason such as
// "too_cold". It may be wrapped.
func Drop(reason string) error { return dropped(reason) }

type dropped string

func (d dropped) Error() string { return "dropped: " + string(d) }

// An Option adds a function to a stage whose config is C.
type Option[C any] func(*stage[C])

// OnInit runs f once per instance, after the config is decoded. It may check and change the
// config, read state and log, but not write state. An error refuses the config.
func OnInit[C any](f func(config *C) error) Option[C] {
	return func(s *stage[C]) { s.onInit = f }
}

// OnTick runs f with a blank message at the stage's tick interval, and with closing set when
// the pipeline's inputs have ended.
func OnTick[C any](f func(m *Message, config *C, closing bool) error) Option[C] {
	// The linker keeps this text only if OnTick is used, and `stagehost build` looks for it to
	// decide whether the stage exports a timer.
	timerMark = "stagehost-go:exports-timer"
	return func(s *stage[C]) { s.onTick = f }
}

var timerMark string

// Register makes process the program's stage. Call it once, from main.
//
// The stage's config table is decoded into C as by encoding/json. An unknown key is refused, and
// so is the lack of one whose field is tagged `stagehost:"required"`. Use struct{} for a stage
// without settings.
func Register[C any](process func(m *Message, config *C) error, options ...Option[C]) {
	if registered != nil {
		panic("stagehost.Register was called twice")
	}
	s := &stage[C]{onMessage: process}
	for _, option := range options {
		option(s)
	}
	registered = s
}

// registered hides the config's type from the exports, which cannot be generic.
var registered interface {
	start(config []byte) error
	process(m *Message) error
	tick(closing bool) error
}

type stage[C any] struct {
	config    C
	onInit    func(*C) error
	onMessage func(*Message, *C) error
	onTick    func(*Message, *C, bool) error
}

func (s *stage[C]) start(config []byte) error {
	if err := decodeConfig(config, &s.config); err != nil || s.onInit == nil {
		return err
	}
	return s.onInit(&s.config)
}

func (s *stage[C]) process(m *Message) error { return s.onMessage(m, &s.config) }

func (s *stage[C]) tick(closing bool) error {
	if s.onTick == nil {
		return nil
	}
	return s.onTick(&Message{}, &s.config, closing)
}

// The cases of the WIT's verdict.
const (
	verdictContinue = iota
	verdictDrop
	verdictFail
)

// judge runs the user's code. That includes the error's methods, which may panic as well.
func judge(call func() error) (verdict uint32, text string) {
	defer func() {
		if value := recover(); value != nil {
			verdict, text = verdictFail, describePanic(value)
		}
	}()
	err := call()
	if err == nil {
		return verdictContinue, ""
	}
	// The assertion spares the usual drop the reflection in errors.As.
	if reason, ok := err.(dropped); ok {
		return verdictDrop, string(reason)
	}
	var reason dropped
	if errors.As(err, &reason) {
		return verdictDrop, string(reason)
	}
	return verdictFail, err.Error()
}

// describePanic must run in the deferred call, while the panicking frames are on the stack.
func describePanic(value any) string {
	var text strings.Builder
	fmt.Fprintf(&text, "panic: %v", value)
	var callers [32]uintptr
	frames := runtime.CallersFrames(callers[:runtime.Callers(0, callers[:])])
	for more := true; more; {
		var frame runtime.Frame
		frame, more = frames.Next()
		switch pkg, _, _ := strings.Cut(frame.Function, "."); {
		case pkg == "runtime", pkg == "stagehost", !strings.HasSuffix(frame.File, ".go"):
		default:
			fmt.Fprintf(&text, "\n  at %s:%d in %s", frame.File, frame.Line, frame.Function)
		}
	}
	return text.String()
}
