package main

import (
	"errors"

	"stagehost"
)

type Config struct {
	Min float64 `json:"min" stagehost:"required"`
}

func keep(m *stagehost.Message, config *Config) error {
	var reading struct{ Temperature *float64 }
	if err := m.JSON(&reading); err != nil {
		return err
	}
	if reading.Temperature == nil {
		return errors.New("no temperature")
	}
	if *reading.Temperature < config.Min {
		return stagehost.Drop("too_cold")
	}
	return nil
}

func main() { stagehost.Register(keep) }
