package config

import (
	"bytes"
	"encoding/json"
	"fmt"
)

// An outline is the part of a configuration that commands need to name, list and define triggers. It holds no secret.
// Its JSON is part of the store's format.
type outline struct {
	Streams  []streamOutline  `json:"streams"`
	Triggers []triggerOutline `json:"triggers,omitempty"`
	Sinks    []string         `json:"sinks"`

	Vars            map[string]json.RawMessage `json:"vars,omitempty"`
	DisabledStreams []string                   `json:"disabled_streams,omitempty"`
}

type streamOutline struct {
	Name   string `json:"name"`
	Format string `json:"format"`
}

type triggerOutline struct {
	Name       string          `json:"name"`
	Kind       string          `json:"kind"`
	Stream     string          `json:"stream,omitempty"`
	To         []string        `json:"to,omitempty"`
	Definition json.RawMessage `json:"definition,omitempty"`
	Disabled   string          `json:"disabled,omitempty"`
}

// Outline returns the names of the streams and sinks, the vars, and the triggers as written, for [FromOutline].
func (c *Config) Outline() []byte {
	o := outline{Sinks: c.SinkNames(), Vars: c.varValues, DisabledStreams: c.Disabled.Streams}
	for i := range c.Streams {
		o.Streams = append(o.Streams, streamOutline{c.Streams[i].Name, c.Streams[i].Format.String()})
	}
	rest, _ := json.Marshal(o) // it holds only text and valid JSON

	// The triggers are written one by one into a buffer of their size. For a large file, marshalling them all at once
	// would take more memory than the daemon needs at any other time.
	const besideNames = 64
	lists, size := [][]Trigger{c.Triggers, c.Disabled.Triggers}, len(rest)
	for _, list := range lists {
		for i := range list {
			size += besideNames + len(list[i].Name) + len(list[i].Stream) + len(list[i].Definition)
		}
	}
	text := bytes.NewBuffer(append(make([]byte, 0, size), `{"triggers":[`...))
	encoder, separator := json.NewEncoder(text), ""
	encoder.SetEscapeHTML(false)
	for _, list := range lists {
		for i := range list {
			t := &list[i]
			text.WriteString(separator)
			_ = encoder.Encode(triggerOutline{t.Name, t.Kind, t.Stream, t.To, t.Definition, t.Disabled})
			separator = ","
		}
	}
	text.WriteString("],")
	text.Write(rest[1:])
	return text.Bytes()
}

// FromOutline stands in for [LoadTriggers] while the file cannot be loaded. Its triggers are described, but not built.
func FromOutline(text []byte, options Options) (*Config, error) {
	var o outline
	if err := json.Unmarshal(text, &o); err != nil {
		return nil, fmt.Errorf("the outline of the configuration is damaged: %w", err)
	}
	c := &Config{triggerKinds: options.TriggerKinds, Stores: options.Stores, Streams: make([]Stream, len(o.Streams))}
	for i, stream := range o.Streams {
		c.Streams[i].Name = stream.Name
		if err := c.Streams[i].Format.UnmarshalText([]byte(stream.Format)); err != nil {
			return nil, fmt.Errorf("the outline of stream %q: %w", stream.Name, err)
		}
	}
	for _, t := range o.Triggers {
		list := &c.Triggers
		if t.Disabled != "" {
			list = &c.Disabled.Triggers
		}
		*list = append(*list, Trigger{
			Name: t.Name, Kind: t.Kind, Stream: t.Stream, To: t.To, Definition: t.Definition, Disabled: t.Disabled,
		})
	}
	c.Disabled.Streams = o.DisabledStreams
	if err := c.setVars(o.Vars); err != nil {
		return nil, fmt.Errorf("the outline of the configuration is damaged: %w", err)
	}
	for _, name := range o.Sinks {
		c.Sinks = append(c.Sinks, Sink{Name: name})
	}
	return c, nil
}

// Names lists the names under streams, triggers or sinks.
func (c *Config) Names(section string) (names []string) {
	switch section {
	case "streams":
		for i := range c.Streams {
			names = append(names, c.Streams[i].Name)
		}
	case "triggers":
		for i := range c.Triggers {
			names = append(names, c.Triggers[i].Name)
		}
	case "sinks":
		for i := range c.Sinks {
			names = append(names, c.Sinks[i].Name)
		}
	}
	return names
}
