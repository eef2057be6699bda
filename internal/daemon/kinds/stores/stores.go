// Package stores opens the store that a configuration names.
package stores

import (
	"context"
	"errors"
	"io/fs"
	"strings"
	"time"

	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/persist/postgres"
	"github.com/triggerd/triggerd/persist/sqlite"
)

// openTimeout leaves room for migrations; an unreachable server fails sooner, on the driver's own timeout.
const openTimeout = 5 * time.Minute

// A Location is a PostgreSQL URL, which may hold a password, or else the path of a SQLite file.
type Location string

func (l Location) isPostgres() bool {
	return strings.HasPrefix(string(l), "postgres://") || strings.HasPrefix(string(l), "postgresql://")
}

// Kind returns "postgres" or "sqlite".
func (l Location) Kind() string {
	if l.isPostgres() {
		return "postgres"
	}
	return "sqlite"
}

// Open opens the store for writing, creating and migrating it as needed.
func (l Location) Open(ctx context.Context) (persist.Store, error) {
	return l.open(ctx, sqlite.Options{})
}

// OpenReadOnly opens the store beside a running daemon. The error wraps fs.ErrNotExist if no daemon has created it.
func (l Location) OpenReadOnly(ctx context.Context) (persist.Store, error) {
	return l.open(ctx, sqlite.Options{ReadOnly: true})
}

// OpenAsGuest is OpenReadOnly for a command that changes dead letters or cursors.
func (l Location) OpenAsGuest(ctx context.Context) (persist.Store, error) {
	store, err := l.OpenReadOnly(ctx) // which creates and migrates nothing
	if err != nil {
		return nil, err
	}
	if err := store.Close(); err != nil {
		return nil, err
	}
	return l.open(ctx, sqlite.Options{Guest: true})
}

// OpenOrCreate is OpenAsGuest, but creates a store that is missing, and lets go of it so that a daemon can start.
func (l Location) OpenOrCreate(ctx context.Context) (persist.Store, error) {
	store, err := l.OpenAsGuest(ctx)
	if !errors.Is(err, fs.ErrNotExist) {
		return store, err
	}
	if store, err = l.Open(ctx); err != nil {
		return nil, err
	}
	if err := store.Close(); err != nil {
		return nil, err
	}
	return l.OpenAsGuest(ctx)
}

func (l Location) open(ctx context.Context, options sqlite.Options) (store persist.Store, err error) {
	ctx, cancel := context.WithTimeout(ctx, openTimeout)
	defer cancel()
	if l.isPostgres() {
		store, err = postgres.Open(ctx, string(l), postgres.Options{ReadOnly: options.ReadOnly})
	} else {
		store, err = sqlite.Open(ctx, string(l), options)
	}
	if err != nil {
		return nil, err
	}
	return store, nil
}

// WorthRetrying reports whether an error from Open may pass with time. A server may be down for a while, but a
// file that cannot be opened needs an operator.
func (l Location) WorthRetrying(err error) bool {
	return l.isPostgres() && !errors.Is(err, persist.ErrIncompatible)
}
