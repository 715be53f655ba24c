package stagehost

import (
	"fmt"
	"testing"
)

func TestRequiredKeysAreFoundAtAnyDepth(t *testing.T) {
	type Rule struct {
		Min int `json:"min" stagehost:"required"`
	}
	type config struct {
		Rule
		One   *Rule           `json:"one"`
		List  []Rule          `json:"list"`
		Named map[string]Rule `json:"named"`
	}
	for text, want := range map[string]string{
		`{"min":0}`:                       `<nil>`,
		`{"MIN":0,"one":{"min":0}}`:       `<nil>`,
		`{}`:                              `missing field "min"`,
		`{"min":0,"one":{}}`:              `missing field "one.min"`,
		`{"min":0,"list":[{"min":1},{}]}`: `missing field "list.1.min"`,
		`{"min":0,"named":{"a":{}}}`:      `missing field "named.a.min"`,
		`{"min":0,"max":1}`:               `unknown field "max"`,
	} {
		if got := fmt.Sprint(decodeConfig([]byte(text), new(config))); got != want {
			t.Errorf("%s: got %s, want %s", text, got, want)
		}
	}
}
