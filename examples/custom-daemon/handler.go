package main

import (
	"context"

	"github.com/triggerd/triggerd/daemon/kind"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/sink"
	"github.com/triggerd/triggerd/sink/handler"
)

type tallySettings struct {
	Weight float64 `key:"weight" default:"1" min:"0" doc:"What each event adds to its trigger's total."`
}

// Sink keeps a total for each trigger in the store's own database. No crash can make it count an event twice.
func (s *tallySettings) Sink(env kind.SinkEnvironment) (sink.Sink, error) {
	return handler.ExactlyOnce(env.Store, func(ctx context.Context, tx persist.Tx, event persist.Event) error {
		if _, err := tx.ExecContext(ctx, createTallies); err != nil {
			return err
		}
		_, err := tx.ExecContext(ctx, addToTally, event.Trigger, s.Weight)
		return err
	}), nil
}

const (
	createTallies = `CREATE TABLE IF NOT EXISTS tallies (name TEXT PRIMARY KEY, total DOUBLE PRECISION)`
	addToTally    = `INSERT INTO tallies VALUES ($1, $2)
		ON CONFLICT (name) DO UPDATE SET total = tallies.total + excluded.total`
)
