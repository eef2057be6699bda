// Package stores opens the store that a configuration names.
package stores

import (
	"context"
	"errors"
	"io/fs"
	"strings"
	"time"

	"github.com/triggerd/triggerd/persist"
)

// openTimeout leaves room for migrations; an unreachable server fails sooner, on the driver's own timeout.
const openTimeout = 5 * time.Minute

// The kinds of store.
const (
	Postgres = "postgres"
	SQLite   = "sqlite"
)

// Access says what a store is opened for.
type Access uint8

const (
	// Owner is the daemon, which creates and migrates the store.
	Owner Access = iota
	// ReadOnly changes nothing, and works beside a running daemon.
	ReadOnly
	// Guest writes beside a running daemon.
	Guest
)

// A Driver opens one kind of store.
type Driver func(ctx context.Context, address string, access Access) (persist.Store, error)

// Drivers are those that a program has linked, by kind.
type Drivers map[string]Driver

// A Location is where a store is, and the means to open it.
type Location struct {
	// Address is a PostgreSQL URL, which may hold a password, or else the path of a SQLite file.
	Address string
	Drivers Drivers
}

// Kind returns [Postgres] or [SQLite].
func (l Location) Kind() string {
	if strings.HasPrefix(l.Address, "postgres://") || strings.HasPrefix(l.Address, "postgresql://") {
		return Postgres
	}
	return SQLite
}

// CheckDriver returns an error if the program cannot open this kind of store.
func (l Location) CheckDriver() error {
	switch {
	case l.Drivers[l.Kind()] != nil:
		return nil
	case l.Kind() == Postgres:
		return errors.New("this program was built without the PostgreSQL store; give the path of a SQLite file")
	}
	return errors.New("this program was built without the SQLite store; give a postgres:// URL")
}

// Open opens the store for writing, creating and migrating it as needed.
func (l Location) Open(ctx context.Context) (persist.Store, error) {
	return l.open(ctx, Owner)
}

// OpenReadOnly opens the store beside a running daemon. The error wraps fs.ErrNotExist if no daemon has created it.
func (l Location) OpenReadOnly(ctx context.Context) (persist.Store, error) {
	return l.open(ctx, ReadOnly)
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
	return l.open(ctx, Guest)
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

func (l Location) open(ctx context.Context, access Access) (persist.Store, error) {
	if err := l.CheckDriver(); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, openTimeout)
	defer cancel()
	store, err := l.Drivers[l.Kind()](ctx, l.Address, access)
	if err != nil {
		return nil, err // not store, which may be a nil pointer in an interface
	}
	return store, nil
}

// WorthRetrying reports whether an error from Open may pass with time. A server may be down for a while, but a
// file that cannot be opened needs an operator.
func (l Location) WorthRetrying(err error) bool {
	return l.Kind() == Postgres && !errors.Is(err, persist.ErrIncompatible)
}
