package redis

import (
	"errors"
	"fmt"
	"time"

	"github.com/triggerd/triggerd/internal/conn/redisconn"
	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/daemon/config/decode"
	"github.com/triggerd/triggerd/internal/daemon/kinds/secure"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/redisstream"
)

//nolint:lll // A tag cannot be wrapped.
type redisSettings struct {
	URL              string            `key:"url,required,secret" doc:"The server, as a redis://, rediss:// or unix:// URL."`
	Username         string            `key:"username" doc:"Replaces the user in the URL."`
	Password         string            `key:"password,secret" doc:"Replaces the password in the URL."`
	Stream           string            `key:"stream,required" doc:"The key to read. It is created if it is missing."`
	Group            string            `key:"group,nonempty" default:"triggerd" doc:"The consumer group."`
	Consumer         string            `key:"consumer" doc:"This daemon's name in the group, if not the host's name."`
	StartAt          redisstream.Start `key:"start_at" default:"earliest" oneof:"earliest latest" doc:"Where a new group begins."`
	Lease            time.Duration     `key:"lease" default:"30s" doc:"How long a dead consumer's entries wait before another takes them."`
	BodyField        string            `key:"body_field,nonempty" doc:"The field that holds the body. Without it the body is a JSON object of all fields."`
	KeyField         string            `key:"key_field,nonempty" doc:"A field whose value is also the message's key."`
	DeadLetterStream string            `key:"dead_letter_stream" doc:"A stream that also receives each rejected entry."`
	RejectPolicy     producer.Policy   `key:"reject_policy" default:"failure_first" doc:"Whether a message that was both failed and rejected is redelivered or dead-lettered."`
	RequestTimeout   time.Duration     `key:"request_timeout" default:"10s" doc:"The limit on connecting and on each request."`
	TLS              *secure.TLS       `key:"tls,toggle" doc:"Secures the connections. True uses the system's authorities."`
}

func (s *redisSettings) Opener(env config.Environment) (producer.Opener, error) {
	c, err := s.config(env)
	if err != nil {
		return nil, err
	}
	return redisstream.Opener(c), nil
}

func (s *redisSettings) History(env config.Environment, period config.Period) (producer.Opener, error) {
	c, err := s.config(env)
	if err != nil {
		return nil, err
	}
	return redisstream.History(c, period.From, period.Until), nil
}

func (s *redisSettings) config(env config.Environment) (redisstream.Config, error) {
	redisconn.SilenceSDK()
	secured, tlsErr := s.TLS.Load("tls", env.Logger)
	// The producer judges each key among others that are valid, to learn which key is at fault.
	const url, stream = "redis://localhost", "any valid stream"
	err := errors.Join(tlsErr,
		decode.Under("url", redisstream.Config{URL: s.URL, Stream: stream}.Validate()),
		decode.Under("stream",
			redisstream.Config{URL: url, Stream: s.Stream, DeadLetterStream: s.DeadLetterStream}.Validate()),
		decode.Under("group", redisstream.Config{URL: url, Stream: stream, Group: s.Group}.Validate()),
		decode.Under("consumer", redisstream.Config{URL: url, Stream: stream, Consumer: s.Consumer}.Validate()),
		decode.Under("lease", redisstream.Config{URL: url, Stream: stream, Lease: s.Lease}.Validate()))
	return redisstream.Config{
		URL: s.URL, Username: s.Username, Password: s.Password, TLS: secured,
		Stream: s.Stream, Group: s.Group, Consumer: s.Consumer, StartAt: s.StartAt, Lease: s.Lease,
		BodyField: s.BodyField, KeyField: s.KeyField, DeadLetterStream: s.DeadLetterStream,
		Checkpoints: env.Checkpoints, Name: "redis:" + env.Stream,
		Policy: s.RejectPolicy, RequestTimeout: s.RequestTimeout, Logger: env.Logger,
	}, err
}

// Claims names the group, since its consumers divide the entries.
func (s *redisSettings) Claims() []string {
	return []string{fmt.Sprintf("key %q at %s in group %q", s.Stream, redisconn.Settings{URL: s.URL}.Address(), s.Group)}
}
