// The conformance stage: it does what the metadata "op" asks.
package main

import (
	"bytes"
	"errors"
	"fmt"
	"time"

	"stagehost"
)

type config struct {
	Greeting string  `json:"greeting" stagehost:"required"`
	Min      float64 `json:"min"`
}

// garbage keeps the compiler from leaving out an allocation.
var garbage []byte

func process(m *stagehost.Message, c *config) error {
	op, _ := m.Meta("op")
	switch op {
	case "":
		var reading struct{ Temperature float64 }
		if err := m.JSON(&reading); err != nil {
			return err
		}
		if reading.Temperature < c.Min {
			return stagehost.Drop("too_cold")
		}
	case "echo":
		m.SetPayload(bytes.Repeat(m.Payload(), 2))
	case "text":
		m.SetText(c.Greeting + ", " + m.Text())
	case "json":
		var got any
		if err := m.JSON(&got); err != nil {
			return err
		}
		return m.SetJSON(map[string]any{"greeting": c.Greeting, "got": got})
	case "drop":
		return stagehost.Drop(m.Text())
	case "fail":
		return errors.New(m.Text())
	case "throw":
		panic(m.Text())
	case "spin":
		for {
		}
	case "read":
		return m.SetJSON(read(m))
	case "edit":
		m.SetKind("edited")
		m.SetVersion(7)
		m.SetToID("core")
		m.SetContentKey("key")
		m.SetInReplyTo("0123456789abcdef0123456789abcdef")
		m.SetHeader("h", m.Text())
		m.SetMeta("m", m.Text())
	case "clear":
		m.ClearToID()
		m.ClearContentKey()
		m.ClearInReplyTo()
		m.DeleteHeader("h")
		m.DeleteMeta("m")
	case "emit":
		m.Emit([]byte("one"))
		m.Flush()
		meta := map[string]string{"n": "2"}
		m.EmitChild(stagehost.Child{Payload: []byte("two"), Kind: "child", Meta: meta})
		if m.Text() == "fail" {
			return errors.New("after flush")
		}
		return stagehost.Drop("split")
	case "warn":
		m.Warn(m.Text())
	case "log":
		stagehost.Logf(stagehost.Trace, "trace %s", m.Text())
		stagehost.Logf(stagehost.Debug, "debug %s", m.Text())
		stagehost.Logf(stagehost.Info, "info %s", m.Text())
		stagehost.Logf(stagehost.Warn, "warn %s", m.Text())
		stagehost.Logf(stagehost.Error, "error %s", m.Text())
	case "hog":
		for range 400 {
			garbage = make([]byte, 1<<20)
		}
	default:
		return useState(m, op)
	}
	return nil
}

func useState(m *stagehost.Message, op string) error {
	key, _ := m.Meta("key")
	switch op {
	case "set":
		stagehost.State.Set(key, m.Payload())
	case "set-ttl":
		stagehost.State.SetFor(key, m.Payload(), time.Second)
	case "delete":
		stagehost.State.Delete(key)
	case "get":
		value, ok := stagehost.State.Get(key)
		if !ok {
			return stagehost.Drop("absent")
		}
		m.SetPayload(value)
	case "keys":
		if after, ok := m.Meta("after"); ok {
			return m.SetJSON(stagehost.State.KeysAfter(m.Text(), after, 2))
		}
		return m.SetJSON(stagehost.State.Keys(m.Text(), 2))
	default:
		return fmt.Errorf("unknown op %q", op)
	}
	return nil
}

func read(m *stagehost.Message) map[string]any {
	_, hasID := m.ID()
	_, signed := m.Signature()
	sent := m.Timestamp()
	return map[string]any{
		"has-id":       hasID,
		"kind":         m.Kind(),
		"version":      m.Version(),
		"from-id":      m.FromID(),
		"to-id":        orNull(m.ToID()),
		"content-key":  orNull(m.ContentKey()),
		"in-reply-to":  orNull(m.InReplyTo()),
		"verified":     m.Verified(),
		"signed":       signed,
		"signed-bytes": len(m.SignedBytes()),
		"timely":       sent.UnixNano() > 0 && stagehost.Now().Sub(sent).Abs() <= time.Second,
		"headers":      m.Headers(),
		"metadata":     m.Metadata(),
		"header":       orNull(m.Header("h")),
		"chill":        orNull(stagehost.Personality("chill")),
	}
}

func orNull[T any](value T, ok bool) any {
	if !ok {
		return nil
	}
	return value
}

func tick(m *stagehost.Message, _ *config, closing bool) error {
	if closing {
		m.Emit([]byte("closing"))
	} else {
		m.Emit([]byte("tick"))
	}
	return nil
}

func main() { stagehost.Register(process, stagehost.OnTick(tick)) }
