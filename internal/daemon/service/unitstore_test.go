package service

import (
	"errors"
	"log/slog"
	"os"
	"testing"
	"time"

	"github.com/triggerd/triggerd/internal/daemon/cluster"
	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/holds"
	"github.com/triggerd/triggerd/internal/testing/pgtest"
	"github.com/triggerd/triggerd/persist/postgres"
)

func TestMain(m *testing.M) { os.Exit(pgtest.Main(m).Run()) }

func TestQuarantineIsNotStoredUnderALostLease(t *testing.T) {
	ctx := t.Context()
	store, err := postgres.Open(ctx, pgtest.Database(t), postgres.Options{})
	must(t, err)
	defer func() { must(t, store.Close()) }()
	member, err := cluster.Join(ctx, store, "node", time.Hour, cluster.NodeReport{})
	must(t, err)
	defer func() { must(t, member.Leave(ctx)) }()
	lease, err := member.Acquire(ctx, "stream/s")
	must(t, err)

	aborted := false
	s := New(&config.Config{}, Options{Logger: slog.New(slog.DiscardHandler)})
	own := &unitStore{Store: store, service: s, current: ctx, onFenced: func() { aborted = true }}
	own.lease.Store(lease)
	board := holds.NewBoard(own, holds.Triggers)
	board.Quarantine("in time", "boom")
	must(t, board.Save(ctx))

	must(t, member.Release(ctx, "stream/s"))
	board.Quarantine("too late", "boom")
	if err := board.Save(ctx); !errors.Is(err, cluster.ErrFenced) || !aborted {
		t.Errorf("the late write gave %v, and aborted is %v", err, aborted)
	}
	stored, err := store.Settings(ctx, string(holds.Triggers), 0)
	if must(t, err); len(stored) != 1 {
		t.Errorf("%d quarantines are stored, want 1", len(stored))
	}
}
