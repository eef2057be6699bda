package persist

import (
	"context"
	"errors"
)

// ErrReplaced reports that the store which was opened is no longer at its address: it has been deleted, moved or
// damaged, or another has taken its place. No write succeeds until it is back, so nothing is acknowledged. To use
// whatever is there now, open the store again, with a new runner and dispatcher.
var ErrReplaced = errors.New("the store has been deleted, moved or replaced")

// A RollbackCounter is a store that can tell when it has gone back in time, as after a failover to a lagging replica
// or a restore from a backup. Such a store hands out no cursor or revision twice, so its readers skip nothing new.
type RollbackCounter interface {
	// Ping looks for a rollback, as every write and [Feeds.LastCursor] also do.
	Ping(ctx context.Context) error
	// Rollbacks counts the times, since the store was opened, that it has lost commits or may have. When the count
	// rises, whatever was read from the store before must be read again. Rollbacks does not block.
	Rollbacks() int64
}
