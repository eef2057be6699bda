package redis

import (
	"maps"
	"slices"
	"time"

	"github.com/triggerd/triggerd/internal/conn/redisconn"
	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/daemon/kinds/secure"
	"github.com/triggerd/triggerd/internal/daemon/kinds/sinkkeys"
	"github.com/triggerd/triggerd/sink"
	"github.com/triggerd/triggerd/sink/redis"
)

//nolint:lll // A tag cannot be wrapped.
type sinkSettings struct {
	URL       string            `key:"url,required,secret" doc:"The server, as a redis://, rediss:// or unix:// URL."`
	Username  string            `key:"username" doc:"Replaces the user in the URL."`
	Password  string            `key:"password,secret" doc:"Replaces the password in the URL."`
	Stream    string            `key:"stream,nonempty" doc:"The stream that gets an entry for each event."`
	Fields    map[string]string `key:"fields" doc:"An expression for each field of an entry, in place of the event's own."`
	MaxLength int               `key:"max_length" doc:"Trims the stream to about this many entries."`
	Remember  int               `key:"remember" doc:"How many IDs are kept to recognise a repeat. Without it, 100,000."`
	KeyPrefix string            `key:"key_prefix,nonempty" doc:"Sets a key that begins with this for each event, in place of stream."`
	Key       string            `key:"key,nonempty" doc:"An expression for the rest of the key, if not the event's ID."`
	Value     string            `key:"value,nonempty" doc:"An expression for the key's value, if not the event."`
	TTL       time.Duration     `key:"ttl" doc:"How long a key lasts."`
	TLS       *secure.TLS       `key:"tls,toggle" doc:"Secures the connections. True uses the system's authorities."`
}

func (s *sinkSettings) Sink(env config.SinkEnvironment) (sink.Sink, error) {
	redisconn.SilenceSDK()
	keys := sinkkeys.Reader{Vars: env.Vars}
	fields := map[string]sinkkeys.Render{}
	for _, name := range slices.Sorted(maps.Keys(s.Fields)) {
		fields[name] = keys.Text("fields."+name, s.Fields[name])
	}
	return keys.Result(redis.New(redis.Config{
		URL: s.URL, Username: s.Username, Password: s.Password, TLS: keys.TLS(s.TLS, env.Logger),
		Stream: s.Stream, Fields: fields, MaxLength: s.MaxLength, Remember: s.Remember,
		KeyPrefix: s.KeyPrefix, Key: keys.Text("key", s.Key), Value: keys.Text("value", s.Value), TTL: s.TTL,
	}))
}
