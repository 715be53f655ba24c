package stagehost

import (
	"encoding/json"
	"fmt"
	"math"
	"time"
)

// State is the stage's durable key-value state, held by the host and committed with the
// message's outcome. Keys must be UTF-8. [OnInit] may read it, but not write it.
var State Store

// Store is the type of [State].
type Store struct{}

// Get returns the value of key, unless it is unset or has expired.
func (Store) Get(key string) ([]byte, bool) {
	k, kLen := lowerString(key)
	importStateGet(k, kLen, result)
	return liftOptionalBytes()
}

// GetJSON decodes the value of key into what into points to, and reports whether there was one.
func (s Store) GetJSON(key string, into any) (bool, error) {
	value, ok := s.Get(key)
	if !ok {
		return false, nil
	}
	if err := json.Unmarshal(value, into); err != nil {
		return true, fmt.Errorf("state %q: %w", key, err)
	}
	return true, nil
}

// Set sets key for good.
func (Store) Set(key string, value []byte) { set(key, value, 0, 0) }

// SetFor sets key until ttl, rounded up to a millisecond, has passed.
func (Store) SetFor(key string, value []byte, ttl time.Duration) {
	const ms = uint64(time.Millisecond)
	set(key, value, 1, (uint64(max(ttl, 0))+ms-1)/ms)
}

func set(key string, value []byte, expires uint32, ms uint64) {
	k, kLen := lowerString(key)
	v, vLen := lowerBytes(value)
	importStateSet(k, kLen, v, vLen, expires, ms)
}

// SetJSON sets key to value as JSON, for good.
func (s Store) SetJSON(key string, value any) error {
	text, err := marshal(value)
	if err == nil {
		s.Set(key, text)
	}
	return err
}

// Delete removes key, if it is set.
func (Store) Delete(key string) { importStateDelete(lowerString(key)) }

// Keys returns the first keys that start with prefix, in byte order, up to limit.
func (Store) Keys(prefix string, limit int) []string { return keys(prefix, 0, "", limit) }

// KeysAfter is like [Store.Keys], but starts past the key after.
func (Store) KeysAfter(prefix, after string, limit int) []string {
	return keys(prefix, 1, after, limit)
}

func keys(prefix string, hasAfter uint32, after string, limit int) []string {
	p, pLen := lowerString(prefix)
	a, aLen := lowerString(after)
	importStateKeys(p, pLen, hasAfter, a, aLen, uint32(min(max(limit, 0), math.MaxInt32)), result)
	return liftStrings(1)
}
