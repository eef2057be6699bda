package postgres

import (
	"errors"
	"fmt"
	"time"

	"github.com/triggerd/triggerd/internal/conn/pgurl"
	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/daemon/config/decode"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/outbox"
)

//nolint:lll // A tag cannot be wrapped.
type outboxSettings struct {
	URL            string          `key:"url,required,secret" doc:"The application's database, as a postgres:// URL."`
	Table          outbox.Table    `key:"table,nonempty" default:"triggerd_outbox" doc:"The table, as name or schema.name, which must exist."`
	PollInterval   time.Duration   `key:"poll_interval" default:"1s" doc:"How often the table is read when no notification comes."`
	Lease          time.Duration   `key:"lease" default:"30s" doc:"How long a daemon that has frozen keeps its turn to read."`
	RejectPolicy   producer.Policy `key:"reject_policy" default:"failure_first" doc:"Whether a message that was both failed and rejected is redelivered or dead-lettered."`
	RequestTimeout time.Duration   `key:"request_timeout" default:"10s" doc:"The limit on connecting and on each statement."`
}

func (s *outboxSettings) Opener(env config.Environment) (producer.Opener, error) {
	const url = "postgres://localhost"
	err := errors.Join(
		decode.Under("url", outbox.Config{URL: s.URL}.Validate()),
		decode.Under("table", outbox.Config{URL: url, Table: s.Table}.Validate()),
		decode.Under("lease", outbox.Config{URL: url, Lease: s.Lease}.Validate()))
	if err != nil {
		return nil, err
	}
	return outbox.Opener(outbox.Config{
		URL: s.URL, Table: s.Table, PollInterval: s.PollInterval, Lease: s.Lease,
		Policy: s.RejectPolicy, RequestTimeout: s.RequestTimeout, Logger: env.Logger,
	}), nil
}

// Claims names the table, since whoever reads a row deletes it.
func (s *outboxSettings) Claims() []string {
	parsed, err := pgurl.Parse(s.URL)
	if err != nil {
		return nil
	}
	c := parsed.ConnConfig
	table := fmt.Sprintf("table %q at %s:%d/%s", s.Table, c.Host, c.Port, c.Database)
	if path := c.RuntimeParams["search_path"]; path != "" {
		table += " in " + path
	}
	return []string{table}
}
