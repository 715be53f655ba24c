package stagehost

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"reflect"
	"strings"
)

func decodeConfig(text []byte, config any) error {
	decoder := json.NewDecoder(bytes.NewReader(text))
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(config); err != nil {
		return errors.New(strings.TrimPrefix(err.Error(), "json: "))
	}
	var given any
	if err := json.Unmarshal(text, &given); err != nil {
		return err
	}
	return checkRequired(reflect.TypeOf(config), given, "")
}

// checkRequired looks at the keys that were given, since a decoded zero could be either.
func checkRequired(t reflect.Type, given any, path string) error {
	table, isTable := given.(map[string]any)
	switch t.Kind() {
	case reflect.Pointer:
		return checkRequired(t.Elem(), given, path)
	case reflect.Slice, reflect.Array:
		items, _ := given.([]any)
		for i, item := range items {
			if err := checkRequired(t.Elem(), item, fmt.Sprintf("%s%d.", path, i)); err != nil {
				return err
			}
		}
	case reflect.Map:
		for key, item := range table {
			if err := checkRequired(t.Elem(), item, path+key+"."); err != nil {
				return err
			}
		}
	case reflect.Struct:
		for i := 0; isTable && i < t.NumField(); i++ {
			if err := checkField(t.Field(i), table, path); err != nil {
				return err
			}
		}
	}
	return nil
}

func checkField(field reflect.StructField, table map[string]any, path string) error {
	name, _, _ := strings.Cut(field.Tag.Get("json"), ",")
	if name == "" && field.Anonymous {
		return checkRequired(field.Type, table, path)
	}
	name = cmp.Or(name, field.Name)
	for key, value := range table {
		// encoding/json matches keys in any case.
		if strings.EqualFold(key, name) {
			return checkRequired(field.Type, value, path+key+".")
		}
	}
	if field.Tag.Get("stagehost") == "required" {
		return fmt.Errorf("missing field %q", path+name)
	}
	return nil
}
