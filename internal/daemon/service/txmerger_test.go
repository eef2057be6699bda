package service

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/triggerd/triggerd/internal/daemon/cluster"
	"github.com/triggerd/triggerd/internal/sqlstore"
	"github.com/triggerd/triggerd/internal/testing/memstore"
	"github.com/triggerd/triggerd/persist"
)

// A slowStore takes a second of virtual time over each transaction, and checks its fence.
type slowStore struct {
	rows  memstore.Store
	sizes []int
}

func (s *slowStore) appendFenced(ctx context.Context, batch persist.Batch, fence sqlstore.Fence) error {
	time.Sleep(time.Second)
	s.sizes = append(s.sizes, len(batch.Events))
	if err := errors.Join(ctx.Err(), fence(nil)); err != nil {
		return err
	}
	return s.rows.Append(ctx, batch)
}

func TestUnitsShareTransactionsButNotFailures(t *testing.T) {
	valid := func(*sqlstore.Script) error { return nil }
	stale := func(*sqlstore.Script) error { return cluster.ErrFenced }
	for name, c := range map[string]struct {
		fence     sqlstore.Fence
		cancelled bool
		wantErr   error
		wantSizes []int
	}{
		"all well":      {fence: valid, wantSizes: []int{2, 6}},
		"one is fenced": {fence: stale, wantErr: cluster.ErrFenced, wantSizes: []int{2, 6, 2, 2, 2}},
		"the one that stores them gives up": {
			fence: valid, cancelled: true, wantErr: context.Canceled, wantSizes: []int{2, 6, 2, 2, 2},
		},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				store := new(slowStore)
				shared := newTxMerger(store)
				var units sync.WaitGroup
				for n := range 4 {
					ctx, cancel := context.WithCancel(t.Context())
					defer cancel()
					fence := valid
					var want error
					if n == 1 {
						if fence, want = c.fence, c.wantErr; c.cancelled {
							time.AfterFunc(1500*time.Millisecond, cancel)
						}
					}
					units.Go(func() { appendAndCheck(ctx, t, shared, fmt.Sprint(n), fence, want) })
					synctest.Wait()
				}
				units.Wait()
				if !slices.Equal(store.sizes, c.wantSizes) {
					t.Errorf("the transactions had %v events, want %v", store.sizes, c.wantSizes)
				}
			})
		})
	}
}

// appendAndCheck appends an event and its copy, which must come back with a cursor and without.
func appendAndCheck(ctx context.Context, t *testing.T, to *txMerger, id string, fence sqlstore.Fence, want error) {
	t.Helper()
	event := persist.Event{ID: persist.EventID("s", id, "t", 0), MessageID: id}
	events := []persist.Event{event, event}
	err := to.append(ctx, persist.Batch{Events: events}, fence)
	if !errors.Is(err, want) || events[0].MessageID != id || (events[0].Cursor == 0) != (err != nil) ||
		events[1].Cursor != 0 {
		t.Errorf("unit %s got %v and %+v, want %v", id, err, events, want)
	}
}
