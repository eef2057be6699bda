// Package brokers gives each kind of broker its keys in the configuration. The tags are explained in package decode.
package brokers

import (
	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/daemon/config/decode"
	"github.com/triggerd/triggerd/producer"
)

// Kinds returns the brokers that the daemon can read.
func Kinds() []config.Kind {
	return []config.Kind{
		{Name: "kafka", New: func() config.Broker { return new(kafkaSettings) }},
		{Name: "pubsub", New: func() config.Broker { return new(pubsubSettings) }},
		{Name: "servicebus", New: func() config.Broker { return new(servicebusSettings) }},
		{Name: "redis", New: func() config.Broker { return new(redisSettings) }},
		{Name: "outbox", New: func() config.Broker { return new(outboxSettings) }},
		{Name: "directory", New: func() config.Broker { return new(directorySettings) }},
		{Name: "file", New: func() config.Broker { return new(fileSettings) }},
	}
}

// rejectPolicy is a [producer.Policy] by name.
type rejectPolicy string

func (p rejectPolicy) policy() producer.Policy {
	if p == "reject_first" {
		return producer.RejectFirst
	}
	return producer.FailureFirst
}

var under = decode.Under
