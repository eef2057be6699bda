// Package sinks holds the settings of each kind of sink that the daemon offers, one to a file.
package sinks

import "github.com/triggerd/triggerd/internal/config"

// Kinds returns them all.
func Kinds() []config.SinkKind {
	return []config.SinkKind{
		{Name: "task", New: func() config.Destination { return new(taskSettings) }},
	}
}
