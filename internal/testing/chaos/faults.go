//go:build unix

package chaos

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"syscall"

	"github.com/triggerd/triggerd/internal/sqlstore"
	"github.com/triggerd/triggerd/internal/testing/storetest"
)

// A target is what a fault strikes. Faults strike in this order, and are mended in the reverse.
type target int

const (
	theTriggers target = iota
	aSink
	theStore
	theCluster
	aDaemon
	theBroker
	theBrokersNetwork
	theStoresNetwork
)

// A fault is one way to make trouble.
type fault struct {
	name    string
	strikes target
	// isolated says that everything else must go on while it lasts.
	isolated      bool
	needsPostgres bool
	strike        func(ctx context.Context, l *lab, n *node) (mend func() error, err error)
}

// simply makes a fault out of two steps that cannot fail.
func simply(step func(l *lab) (strike, mend func())) func(context.Context, *lab, *node) (func() error, error) {
	return func(_ context.Context, l *lab, _ *node) (func() error, error) {
		strike, mend := step(l)
		strike()
		return func() error { mend(); return nil }, nil
	}
}

var faults = []fault{
	{name: "kill", strikes: aDaemon, strike: func(_ context.Context, _ *lab, n *node) (func() error, error) {
		n.kill()
		return n.start, nil
	}},
	{name: "freeze", strikes: aDaemon, strike: func(_ context.Context, _ *lab, n *node) (func() error, error) {
		return func() error { return n.signal(syscall.SIGCONT) }, n.signal(syscall.SIGSTOP)
	}},
	{name: "restart", strikes: aDaemon, strike: func(_ context.Context, _ *lab, n *node) (func() error, error) {
		stopped := make(chan error, 1)
		go func() { stopped <- n.stop() }()
		return func() error { return errors.Join(<-stopped, n.start()) }, nil
	}},
	{name: "rebalance", strikes: theCluster, needsPostgres: true, strike: visit},
	{name: "broker-restart", strikes: theBroker, strike: func(ctx context.Context, l *lab, _ *node) (func() error, error) {
		l.broker.stop()
		return func() error { return l.broker.start(ctx) }, nil
	}},
	{name: "broker-cut", strikes: theBrokersNetwork, strike: simply(func(l *lab) (func(), func()) {
		return l.broker.relay.Cut, l.broker.relay.Restore
	})},
	{name: "broker-stall", strikes: theBrokersNetwork, strike: simply(func(l *lab) (func(), func()) {
		return l.broker.relay.Freeze, l.broker.relay.Restore
	})},
	{name: "store-crash", strikes: theStore, needsPostgres: true, strike: crashStore},
	{name: "store-refuses", strikes: theStore, strike: refuseWrites},
	{name: "store-cut", strikes: theStoresNetwork, needsPostgres: true, strike: simply(func(l *lab) (func(), func()) {
		return l.toStore.Cut, l.toStore.Restore
	})},
	{name: "store-stall", strikes: theStoresNetwork, needsPostgres: true, strike: simply(func(l *lab) (func(), func()) {
		return l.toStore.Freeze, l.toStore.Restore
	})},
	{name: "sink-fails", strikes: aSink, isolated: true, strike: simply(func(l *lab) (func(), func()) {
		return func() { l.hook.failing.Store(true) }, func() { l.hook.failing.Store(false) }
	})},
	{name: "sink-hangs", strikes: aSink, isolated: true, strike: simply(func(l *lab) (func(), func()) {
		return func() { l.hook.hanging.Store(true) }, func() { l.hook.hanging.Store(false) }
	})},
	{name: "pause", strikes: theTriggers, isolated: true, strike: pause},
	{name: "pause-amid-others", strikes: theTriggers, strike: pause},
	{name: "live-trigger", strikes: theTriggers, strike: addTrigger},
	{name: "edit", strikes: theTriggers, strike: edit},
	{name: "edit-paused", strikes: theTriggers, strike: editPaused},
}

// kinds returns the faults that the run may use.
func (l *lab) kinds() ([]fault, error) {
	kinds := slices.DeleteFunc(slices.Clone(faults), func(f fault) bool {
		return f.needsPostgres && !l.Postgres || l.Only != nil && !slices.Contains(l.Only, f.name)
	})
	if len(kinds) < len(l.Only) {
		return nil, fmt.Errorf("one of %q is no fault of this store", l.Only)
	}
	return kinds, nil
}

// visit has another node join, and then be killed.
func visit(_ context.Context, l *lab, _ *node) (func() error, error) {
	l.visitors++
	visitor := &node{lab: l, name: "visitor-" + strconv.Itoa(l.visitors)}
	return func() error { visitor.kill(); return nil }, visitor.start()
}

func crashStore(_ context.Context, l *lab, _ *node) (func() error, error) {
	return l.postgres.Restart, l.postgres.Crash()
}

// refuseWrites has every append fail, as on a full disk, while reads go on.
func refuseWrites(ctx context.Context, l *lab, _ *node) (func() error, error) {
	store, err := storetest.At(l.store).OpenAsGuest(ctx)
	if err != nil {
		return nil, err
	}
	db := sqlstore.DatabaseOf(store)
	if !l.Postgres { // SQLite's own refusal would be a constraint's, so its one lock is taken instead
		tx, err := db.Writes.BeginTx(ctx, &sql.TxOptions{})
		if err != nil {
			return nil, errors.Join(err, store.Close())
		}
		return func() error { return errors.Join(tx.Rollback(), store.Close()) }, nil
	}
	_, err = db.Writes.ExecContext(ctx, `
		CREATE FUNCTION disk_full() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RAISE disk_full; END';
		CREATE TRIGGER disk_full BEFORE UPDATE ON triggerd_counters EXECUTE FUNCTION disk_full()`)
	if err != nil {
		return nil, errors.Join(err, store.Close())
	}
	return func() error {
		_, err := db.Writes.ExecContext(ctx, `DROP FUNCTION disk_full CASCADE`)
		return errors.Join(err, store.Close())
	}, nil
}

// pause holds a trigger without state and one with.
func pause(ctx context.Context, l *lab, _ *node) (func() error, error) {
	return func() error { return l.command(ctx, "resume", "tenth", "batch") }, l.command(ctx, "pause", "tenth", "batch")
}

// addTrigger adds one with state, so that the shared stream is for a time one node's.
func addTrigger(ctx context.Context, l *lab, _ *node) (func() error, error) {
	return func() error { return l.command(ctx, "trigger", "delete", "guest") },
		l.command(ctx, "trigger", "put", "guest", "guest.yaml")
}

// tenthConditions all mean the same. They are routed in different ways or not at all, and the last is so costly on some
// messages that the trigger keeps leaving its rule set.
var tenthConditions = []string{
	"body.digit == 0", "body.digit < 1 && body.digit >= 0", "body.n % 10 == 0",
	"body.digit in [0, 10] && (body.n % 500 != 0 || lists.range(4000).all(i, i >= 0 || i == body.n))",
}

// applyStored makes the stored triggers the next definition of tenth, and some passers, which test messages and never
// fire.
func (l *lab) applyStored(ctx context.Context, passers int) error {
	when := tenthConditions[l.edits%len(tenthConditions)]
	l.edits++
	text := fmt.Appendf(nil, "triggers:\n  tenth: {stream: shared, when: %q, emit: body.n}\n", when)
	for n := range passers {
		text = fmt.Appendf(text, "  passer-%d: {stream: shared, when: body.key == %d && body.n %% 7 == 9}\n", n, n)
	}
	if err := os.WriteFile(filepath.Join(l.Dir, "stored.yaml"), text, 0o600); err != nil {
		return err
	}
	return l.command(ctx, "trigger", "apply", "--prune", "stored.yaml")
}

// edit changes a trigger and adds many. Mending changes it again, and deletes those.
func edit(ctx context.Context, l *lab, _ *node) (func() error, error) {
	return func() error { return l.applyStored(ctx, 0) }, l.applyStored(ctx, 200)
}

func editPaused(ctx context.Context, l *lab, n *node) (func() error, error) {
	resume, err := pause(ctx, l, n)
	if err != nil {
		return nil, err
	}
	editAgain, err := edit(ctx, l, n)
	return func() error { return errors.Join(resume(), editAgain()) }, err
}
