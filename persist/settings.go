package persist

import (
	"context"
	"time"
)

// Settings keeps what is decided while triggerd runs, such as which triggers are paused, for every process that shares
// the store. Kinds that begin with "triggerd/" are its own.
type Settings interface {
	// PutSetting replaces a value, or with nil deletes it, and returns the revision of that change once it is durable.
	PutSetting(ctx context.Context, kind, name string, value []byte) (Revision, error)
	// Settings returns the latest change to each setting of a kind that has changed since a revision, oldest first.
	// Deletions are included. A change never becomes visible before one with a lower revision.
	Settings(ctx context.Context, kind string, after Revision) ([]Setting, error)
}

// A Revision numbers the changes to a store's settings, of all kinds. Zero is before the first.
type Revision int64

// A Setting is one named value.
type Setting struct {
	Name string
	// Value is nil if the setting has been deleted.
	Value    []byte
	Revision Revision
}

// A Hold keeps a trigger or a sink from running until it is resumed. Its JSON is part of the store format.
type Hold struct {
	// Quarantined is set if it crashed too often, and not if it was paused.
	Quarantined bool `json:"quarantined,omitempty"`
	// Reason is the last of those crashes.
	Reason string    `json:"reason,omitempty"`
	Since  time.Time `json:"since"`
}
