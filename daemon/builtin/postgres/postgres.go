// Package postgres has the built-in kinds for PostgreSQL. Importing it links the PostgreSQL driver.
package postgres

import (
	"context"

	"github.com/triggerd/triggerd/daemon/kind"
	"github.com/triggerd/triggerd/internal/conn/pgurl"
	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/daemon/kinds"
	"github.com/triggerd/triggerd/internal/daemon/kinds/stores"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/persist/postgres"
)

// OutboxSource is the source `outbox`.
func OutboxSource() kind.Kind {
	return kind.Kind(kinds.Broker("outbox", func() config.Broker { return new(outboxSettings) }))
}

// Sink is the sink `postgres`.
func Sink() kind.Kind {
	return kind.Kind(kinds.Sink("postgres", func() config.Destination { return new(sinkSettings) }))
}

// Store lets the key `store` be a postgres:// URL.
func Store() kind.Kind { return kind.Kind(kinds.PostgresStore(openStore, checkURL)) }

func checkURL(url string) error {
	_, err := pgurl.Parse(url)
	return err
}

func openStore(ctx context.Context, url string, access stores.Access) (persist.Store, error) {
	return postgres.Open(ctx, url, postgres.Options{ReadOnly: access == stores.ReadOnly})
}
