package sqlstore

import (
	"context"

	"github.com/triggerd/triggerd/persist"
)

// A Fence is a check that comes first in a transaction. It refuses the transaction by returning an error, or by adding
// a requirement to the script. A node's lease is one: it keeps a node that has been replaced from overwriting its
// successor's work.
type Fence func(*Script) error

// A FencedStore is a view of a store in which every write must first pass a fence, whatever context it is made with.
//
// No method has to remember the check. The fence is a part of the view's own [Database], and a Database runs it at the
// start of every transaction. The view shares the store's connections, so it has no Close.
type FencedStore struct{ Store }

// Fenced returns a view of the database's store behind a fence. Views are cheap, so one may serve a single write.
func (d *Database) Fenced(fence Fence) FencedStore {
	fenced := *d
	fenced.fence = fence
	return FencedStore{New(&fenced)}
}

// Append implements [persist.Appender].
func (s FencedStore) Append(ctx context.Context, batch persist.Batch) error {
	return s.db.Append(ctx, s.db, batch)
}

// AdmitWrite returns why a transaction must not change anything, or else begins its script with the checks that are
// left to the database. Call it once the transaction has compared the store with the history, since that comparison
// may be what discovers a rollback. Only a store that begins a transaction by itself has to call it.
func (d *Database) AdmitWrite(ctx context.Context, script *Script) error {
	if err := checkUpToDate(ctx); err != nil {
		return err
	}
	if d.fence == nil {
		return nil
	}
	return d.fence(script)
}
