package checkpoint

import (
	"context"
	"crypto/rand"
	"sync"
	"time"

	"github.com/triggerd/triggerd/producer"
)

const (
	// storeIDName is the checkpoint that holds the ID of the store. Followed by an ID, it names a checkpoint that says
	// that the ID is this store's. Nodes that start together on a new store each make one, and all of those count.
	storeIDName = "store-id"
	// lookupTimeout keeps an outage of the store from looking like one of the broker.
	lookupTimeout = time.Second
)

// A StoreID is how a source names its store to the other members of a consumer group. A group divides its messages
// among all its members, so members with different stores each miss what the others read.
type StoreID struct {
	id          string
	checkpoints producer.Checkpoints
	ours        sync.Map // of the IDs that are known to be this store's
}

// LoadStoreID returns the ID of a store, which it makes if there is none.
func LoadStoreID(ctx context.Context, checkpoints producer.Checkpoints) (*StoreID, error) {
	s := &StoreID{checkpoints: checkpoints}
	known, err := Load(ctx, checkpoints, storeIDName, &s.id)
	if err == nil && !known {
		err = s.create(ctx)
	}
	s.ours.Store(s.id, true)
	return s, err
}

func (s *StoreID) create(ctx context.Context) error {
	s.id = rand.Text()[:16]
	if err := Save(ctx, s.checkpoints, storeIDName+":"+s.id, true); err != nil {
		return err
	}
	return Save(ctx, s.checkpoints, storeIDName, s.id)
}

// String returns letters and digits, or nothing for a nil ID.
func (s *StoreID) String() string {
	if s == nil {
		return ""
	}
	return s.id
}

// IsOurs reports whether an ID is already known to be this store's. It does not ask the store.
func (s *StoreID) IsOurs(id string) bool {
	_, known := s.ours.Load(id)
	return known
}

// IsOthers reports whether an ID is another store's. It reports false if the store cannot be asked.
func (s *StoreID) IsOthers(ctx context.Context, id string) bool {
	if id == "" || s.IsOurs(id) {
		return false
	}
	ctx, cancel := context.WithTimeout(ctx, lookupTimeout)
	defer cancel()
	isOurs, err := Load(ctx, s.checkpoints, storeIDName+":"+id, new(bool))
	if isOurs {
		s.ours.Store(id, true)
	}
	return !isOurs && err == nil
}
