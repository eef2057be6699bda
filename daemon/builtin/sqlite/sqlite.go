// Package sqlite has the built-in kind for SQLite. Importing it links SQLite.
package sqlite

import (
	"context"

	"github.com/triggerd/triggerd/daemon/kind"
	"github.com/triggerd/triggerd/internal/daemon/kinds"
	"github.com/triggerd/triggerd/internal/daemon/kinds/stores"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/persist/sqlite"
)

// Store lets the key `store` be the path of a file, as it is by default.
func Store() kind.Kind { return kind.Kind(kinds.Store(stores.SQLite, openStore)) }

func openStore(ctx context.Context, path string, access stores.Access) (persist.Store, error) {
	return sqlite.Open(ctx, path, sqlite.Options{ReadOnly: access == stores.ReadOnly, Guest: access == stores.Guest})
}
