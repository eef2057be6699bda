// Package persisttest checks that a store keeps the contracts of package persist. It has a suite for each interface.
// [Run] is for a whole [persist.Store], and [RunAppender] for a store that has only some of its interfaces.
package persisttest

import (
	"context"
	"slices"
	"testing"

	"github.com/triggerd/triggerd/persist"
)

// An Opener opens one store, and gives the same data on every call. The suite closes a store before it opens it again.
type Opener func(ctx context.Context) (persist.Store, error)

// An AppenderOpener is an [Opener] for a store that need only append. The store is closed if it is an [io.Closer].
type AppenderOpener func(ctx context.Context) (persist.Appender, error)

// Run runs every suite as subtests of t. Each calls create once, to make a place for a new, empty store.
func Run(t *testing.T, create func(t *testing.T) Opener) {
	t.Helper()
	RunAppender(t, func(t *testing.T) AppenderOpener {
		t.Helper()
		open := create(t)
		return func(ctx context.Context) (persist.Appender, error) { return open(ctx) }
	})
}

// RunAppender runs the suite of [persist.Appender], and that of each further interface which the store implements. The
// subtests are named for the interface, as in "Parking/…". One that needs an interface which the store lacks is
// skipped, and says which. Each calls create once, to make a place for a new, empty store.
func RunAppender(t *testing.T, create func(t *testing.T) AppenderOpener) {
	t.Helper()
	for _, suite := range suites {
		for _, c := range suite.checks {
			t.Run(suite.name+"/"+c.name, func(t *testing.T) {
				f := &fixture{T: t, open: create(t)}
				t.Cleanup(f.close)
				f.reopen()
				c.run(f)
			})
		}
	}
}

var suites = []struct {
	name   string
	checks []check
}{
	{"Appender", appenderChecks},
	{"StateReader", stateChecks},
	{"Parking", parkingChecks},
	{"PartKeeper", partChecks},
	{"Settings", settingsChecks},
	{"Reader", slices.Concat(readChecks, contentChecks)},
	{"Cursors", cursorChecks},
	{"Checkpoints", checkpointChecks},
	{"Pruner", pruneChecks},
	{"Feeds", feedChecks},
	{"DeadLetterDesk", deadLetterChecks},
	{"Transactor", transactorChecks},
	{"Store", []check{{"a store that is open answers a ping", ping}}},
}

type check struct {
	name string
	run  func(*fixture)
}

func ping(f *fixture) { f.must(as[persist.Store](f).Ping(f.Context())) }
