package kafka

import (
	"github.com/triggerd/triggerd/daemon/builtin/kafka/internal/signin"
	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/daemon/kinds/secure"
	"github.com/triggerd/triggerd/internal/daemon/kinds/sinkkeys"
	"github.com/triggerd/triggerd/sink"
	"github.com/triggerd/triggerd/sink/kafka"
)

//nolint:lll // A tag cannot be wrapped.
type sinkSettings struct {
	Brokers         []string     `key:"brokers,required,commas" doc:"The host:port addresses to find the cluster by."`
	Topic           string       `key:"topic,required" doc:"The topic to write to, which must exist."`
	Key             string       `key:"key,nonempty" doc:"An expression for the record's key, if not the event's."`
	Value           string       `key:"value,nonempty" doc:"An expression for the JSON to write in place of the event."`
	MaxMessageBytes int          `key:"max_message_bytes" default:"1000012" doc:"The topic's max.message.bytes."`
	Compression     string       `key:"compression" default:"snappy" oneof:"snappy gzip lz4 zstd none" doc:"The codec of the records."`
	ClientID        string       `key:"client_id" default:"triggerd" doc:"The name in the broker's logs and quotas."`
	TLS             *secure.TLS  `key:"tls,toggle" doc:"Secures the connections. True uses the system's authorities."`
	SASL            *signin.SASL `key:"sasl" doc:"Authenticates the connections."`

	providers []signin.Provider
}

func (s *sinkSettings) Sink(env config.SinkEnvironment) (sink.Sink, error) {
	keys := sinkkeys.Reader{Vars: env.Vars}
	password, mechanism, err := signin.Request{SASL: s.SASL, Brokers: s.Brokers, Logger: env.Logger}.Resolve(s.providers)
	keys.AddPlaced(err)
	c := kafka.Config{
		Brokers: s.Brokers, Topic: s.Topic, Key: keys.Text("key", s.Key), Value: keys.JSON("value", s.Value),
		MaxMessageBytes: s.MaxMessageBytes, Compression: s.Compression,
		ClientID: s.ClientID, TLS: keys.TLS(s.TLS, env.Logger), Logger: env.Logger,
		SASL: kafka.SASL(password), SASLMechanism: mechanism,
	}
	return keys.Result(kafka.New(c))
}
