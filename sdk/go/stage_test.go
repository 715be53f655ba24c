package stagehost

import (
	"errors"
	"fmt"
	"io/fs"
	"strings"
	"testing"
)

func TestErrorsBecomeVerdicts(t *testing.T) {
	for _, c := range []struct {
		err     error
		verdict uint32
		text    string
	}{
		{nil, verdictContinue, ""},
		{Drop("cold"), verdictDrop, "cold"},
		{fmt.Errorf("checking: %w", Drop("cold")), verdictDrop, "cold"},
		{errors.New("broken"), verdictFail, "broken"},
		{(*fs.PathError)(nil), verdictFail, "panic: runtime error: invalid memory address"},
	} {
		verdict, text := judge(func() error { return c.err })
		if verdict != c.verdict || !strings.HasPrefix(text, c.text) {
			t.Errorf("got %d %q, want %d %q", verdict, text, c.verdict, c.text)
		}
	}
}
