package service

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/triggerd/triggerd/internal/daemon/report"
	"github.com/triggerd/triggerd/internal/retry"
	"github.com/triggerd/triggerd/internal/sqlstore"
	"github.com/triggerd/triggerd/persist"
)

const (
	pingPeriod  = time.Second
	pingTimeout = 5 * time.Second
	// noticePeriod is how long the status tells of a store that has been rolled back.
	noticePeriod = 24 * time.Hour
)

// errRolledBack ends a node whose store has gone back in time. Everything that the node holds in memory may then be
// wrong: the catalog, its leases, its sinks' cursors, its triggers' state and its files' positions. So it ends as if it
// had lapsed, and the next node reads them all again. Until the old units have stopped, their fence refuses their
// writes.
var errRolledBack = errors.New("the store has gone back in time, or moved to another copy")

// untilNextRollback returns a context that ends when what has been read from the store so far goes out of date.
func untilNextRollback(store persist.Store) context.Context {
	return sqlstore.DatabaseOf(store).History.Current()
}

// A storeMonitor knows whether the store is open and can be reached, and what an operator should be told about it. It
// is safe for concurrent use.
type storeMonitor struct {
	log         *slog.Logger
	store       atomic.Pointer[persist.Store] // nil until it is open
	lastErr     atomic.Pointer[error]         // from opening or pinging it
	deadLetters atomic.Int64                  // in the store, from any run
	stranded    strandedRetries
	idleCursors idleCursors
}

func newStoreMonitor(log *slog.Logger) *storeMonitor {
	m := &storeMonitor{log: log}
	m.setErr(errors.New("not connected yet"))
	return m
}

// opened is called once, with the store that the daemon will use.
func (m *storeMonitor) opened(store persist.Store) {
	m.store.Store(&store)
	// A node starts afresh after a rollback, so it can just as well carry on with another store at the same address.
	sqlstore.DatabaseOf(store).History.FollowReplacement()
	_, warnings := m.notices()
	for _, warning := range warnings {
		m.log.Warn(warning.Message)
	}
}

// get returns nil until the store is open.
func (m *storeMonitor) get() persist.Store {
	if store := m.store.Load(); store != nil {
		return *store
	}
	return nil
}

func (m *storeMonitor) setErr(err error) { m.lastErr.Store(&err) }

func (m *storeMonitor) err() error { return *m.lastErr.Load() }

func (m *storeMonitor) deadLetterCount() int64 { return m.deadLetters.Load() }

func (m *storeMonitor) strandedWarnings() []report.Problem {
	return append(m.stranded.warnings(), m.idleCursors.warnings()...)
}

// watch pings the open store until ctx ends, so that an outage shows even while there is nothing to write. It also
// counts and checks the dead letters. That is slow in a large table, so it gets at most a hundredth of the time.
func (m *storeMonitor) watch(ctx context.Context, node stateSource) {
	store, countAt := m.get(), time.Now()
	for pause := time.Duration(0); retry.Sleep(ctx, pause) == nil; pause = pingPeriod {
		pingCtx, cancel := context.WithTimeout(ctx, pingTimeout)
		err := store.Ping(pingCtx)
		if ctx.Err() == nil {
			m.setErr(err)
		}
		if began := time.Now(); err == nil && !began.Before(countAt) {
			if count, err := store.CountDeadLetters(pingCtx); err == nil {
				m.deadLetters.Store(count)
			}
			m.stranded.search(pingCtx, store, node.state().plan)
			m.idleCursors.search(pingCtx, store, node.state().plan, m.log)
			countAt = began.Add(100 * time.Since(began))
		}
		cancel()
	}
}

// logRollback says why the node is starting again.
func (m *storeMonitor) logRollback() {
	problems, warnings := m.notices()
	if len(problems) > 0 {
		m.log.Error("the store has lost commits, so this node reads it again", "reason", problems[0].Message)
	} else if len(warnings) > 0 {
		m.log.Warn("the store has moved, so this node reads it again", "reason", warnings[0].Message)
	}
}

// notices tells of recent rollbacks. A loss of commits that this process has seen is a problem. One that only may have
// happened, or that happened before this process started, is a warning.
func (m *storeMonitor) notices() (problems, warnings []report.Problem) {
	db := sqlstore.DatabaseOf(m.get())
	if db == nil {
		return nil, nil
	}
	describe := func(notice sqlstore.Notice) []report.Problem {
		if time.Since(notice.Time) >= noticePeriod {
			return nil
		}
		message := fmt.Sprintf("at %s %s", notice.Time.Format(time.RFC3339), notice.Text)
		return []report.Problem{{Subject: "store", Message: message}}
	}
	loss, recorded := db.History.Notices()
	problems = describe(loss)
	if !recorded.Time.Equal(loss.Time) {
		warnings = describe(recorded)
	}
	if db.Warning != "" {
		warnings = append(warnings, report.Problem{Subject: "store", Message: db.Warning})
	}
	return problems, warnings
}
