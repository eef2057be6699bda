// Package sinks holds the settings of each kind of sink that the daemon offers, one to a file.
package sinks

import "github.com/triggerd/triggerd/internal/daemon/config"

// Kinds returns them all.
func Kinds() []config.SinkKind {
	return []config.SinkKind{
		{Name: "webhook", New: func() config.Destination { return new(webhookSettings) }},
		{Name: "file", New: func() config.Destination { return new(fileSettings) }},
		{Name: "kafka", New: func() config.Destination { return new(kafkaSettings) }},
		{Name: "postgres", New: func() config.Destination { return new(postgresSettings) }},
		{Name: "redis", New: func() config.Destination { return new(redisSettings) }},
		{Name: "mongodb", New: func() config.Destination { return new(mongodbSettings) }},
		{Name: "airflow", New: func() config.Destination { return new(airflowSettings) }},
		{Name: "task", New: func() config.Destination { return new(taskSettings) }},
	}
}
