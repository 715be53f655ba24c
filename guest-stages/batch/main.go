// Batch gathers JSON payloads into arrays, by count or time.
package main

import (
	"cmp"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"time"
	"unicode/utf8"

	"stagehost"
)

// One call must be able to release a whole batch within the default limits.
const (
	mostItems = 10_000
	mostBytes = 8 << 20
)

type config struct {
	Size     int    `json:"size" stagehost:"required"`
	MaxWait  string `json:"max-wait"`
	MaxBytes *int   `json:"max-bytes"`
	Kind     string `json:"kind"`

	maxWait  time.Duration
	maxBytes int
}

func check(c *config) (err error) {
	if c.Size < 1 || c.Size > mostItems {
		return fmt.Errorf("size must be from 1 to %d", mostItems)
	}
	c.maxBytes = 1 << 20
	if c.MaxBytes != nil {
		c.maxBytes = *c.MaxBytes
	}
	if c.maxBytes < 1 || c.maxBytes > mostBytes {
		return fmt.Errorf("max-bytes must be from 1 to %d", mostBytes)
	}
	c.maxWait, err = time.ParseDuration(cmp.Or(c.MaxWait, "0s"))
	if err != nil || c.maxWait < 0 {
		return fmt.Errorf(`max-wait is %q; write a time such as "500ms" or "5s"`, c.MaxWait)
	}
	return nil
}

// A batch describes the payloads in state. Each has a key of its own, so that adding one does
// not write the others again.
type batch struct {
	count int
	// bytes counts each payload with the bracket or comma before it.
	bytes int
	since time.Time
}

const batchKey = "batch"

func itemKey(index int) string { return "item/" + strconv.Itoa(index) }

func load() (batch, error) {
	value, ok := stagehost.State.Get(batchKey)
	if !ok {
		return batch{}, nil
	}
	if len(value) != 16 {
		return batch{}, errors.New("the state is another stage's; give this one its own")
	}
	return batch{
		count: int(binary.BigEndian.Uint32(value)),
		bytes: int(binary.BigEndian.Uint32(value[4:])),
		since: time.Unix(0, int64(binary.BigEndian.Uint64(value[8:]))),
	}, nil
}

func (b *batch) hold(payload []byte) {
	if b.count == 0 {
		b.since = stagehost.Now()
	}
	stagehost.State.Set(itemKey(b.count), payload)
	b.count++
	b.bytes += 1 + len(payload)

	value := binary.BigEndian.AppendUint32(make([]byte, 0, 16), uint32(b.count))
	value = binary.BigEndian.AppendUint32(value, uint32(b.bytes))
	value = binary.BigEndian.AppendUint64(value, uint64(b.since.UnixNano()))
	stagehost.State.Set(batchKey, value)
}

// release emits what is held, followed by last unless that is nil.
func (b *batch) release(m *stagehost.Message, c *config, last []byte) {
	array := append(make([]byte, 0, b.bytes+len(last)+2), '[')
	add := func(item []byte) {
		if len(array) > 1 {
			array = append(array, ',')
		}
		array = append(array, item...)
	}
	for index := range b.count {
		key := itemKey(index)
		if item, ok := stagehost.State.Get(key); ok {
			add(item)
			stagehost.State.Delete(key)
		}
	}
	if last != nil {
		add(last)
	}
	stagehost.State.Delete(batchKey)
	m.EmitChild(stagehost.Child{Payload: append(array, ']'), Kind: c.Kind})
	*b = batch{}
}

func process(m *stagehost.Message, c *config) error {
	payload := m.Payload()
	// json.Valid lets any bytes pass inside a string.
	if !json.Valid(payload) || !utf8.Valid(payload) {
		return errors.New("the payload is not JSON")
	}
	b, err := load()
	if err != nil {
		return err
	}
	// It brings a comma or bracket before it, and the closing bracket.
	added := len(payload) + 2
	if b.count > 0 && b.bytes+added > c.maxBytes {
		b.release(m, c, nil)
	}
	if b.count+1 >= c.Size || b.bytes+added >= c.maxBytes {
		b.release(m, c, payload)
	} else {
		b.hold(payload)
	}
	return stagehost.Drop("batched")
}

func tick(m *stagehost.Message, c *config, closing bool) error {
	b, err := load()
	if err != nil || b.count == 0 {
		return err
	}
	// A clock that was set back must not hold the batch until it has caught up.
	if waited := stagehost.Now().Sub(b.since); closing || waited >= c.maxWait || waited < 0 {
		b.release(m, c, nil)
	}
	return nil
}

func main() { stagehost.Register(process, stagehost.OnInit(check), stagehost.OnTick(tick)) }
