package mongodb

import (
	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/daemon/kinds/secure"
	"github.com/triggerd/triggerd/internal/daemon/kinds/sinkkeys"
	"github.com/triggerd/triggerd/sink"
	"github.com/triggerd/triggerd/sink/mongodb"
)

type sinkSettings struct {
	URL        string      `key:"url,required,secret" doc:"The server, as a mongodb:// or mongodb+srv:// URL."`
	Database   string      `key:"database,required" doc:"The database."`
	Collection string      `key:"collection,nonempty" default:"fired_events" doc:"The collection to insert into."`
	TLS        *secure.TLS `key:"tls,toggle" doc:"Secures the connections. True uses the system's authorities."`
}

func (s *sinkSettings) Sink(env config.SinkEnvironment) (sink.Sink, error) {
	keys := sinkkeys.Reader{Vars: env.Vars}
	return keys.Result(mongodb.New(mongodb.Config{
		URL: s.URL, Database: s.Database, Collection: s.Collection, TLS: keys.TLS(s.TLS, env.Logger),
	}))
}
