// Package storetest opens a store of either kind, as the daemon would.
package storetest

import (
	"github.com/triggerd/triggerd/daemon/builtin/postgres"
	"github.com/triggerd/triggerd/daemon/builtin/sqlite"
	"github.com/triggerd/triggerd/internal/daemon/kinds"
	"github.com/triggerd/triggerd/internal/daemon/kinds/stores"
)

// At returns the location of a PostgreSQL URL, or of the path of a SQLite file.
func At(address string) stores.Location {
	options, err := kinds.Options(sqlite.Store(), postgres.Store())
	if err != nil {
		panic(err)
	}
	return stores.Location{Address: address, Drivers: options.Stores}
}
