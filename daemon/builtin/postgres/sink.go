package postgres

import (
	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/daemon/kinds/sinkkeys"
	"github.com/triggerd/triggerd/sink"
	"github.com/triggerd/triggerd/sink/postgres"
)

//nolint:lll // A tag cannot be wrapped.
type sinkSettings struct {
	URL   string `key:"url,required,secret" doc:"The database, as a postgres:// URL."`
	Table string `key:"table,nonempty" default:"fired_events" doc:"The table, as name or schema.name. It is created if it is missing."`
}

func (s *sinkSettings) Sink(config.SinkEnvironment) (sink.Sink, error) {
	return new(sinkkeys.Reader).Result(postgres.New(postgres.Config{URL: s.URL, Table: s.Table}))
}
