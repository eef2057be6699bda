package kafka

import (
	"context"
	"crypto/rand"
	"fmt"
	"sync"
	"time"

	"github.com/triggerd/triggerd/internal/findings"
	"github.com/triggerd/triggerd/producer"
)

const (
	// storeIDName is the checkpoint that holds the ID of the store. Followed by an ID, it names a checkpoint that says
	// that the ID is this store's. Nodes that start together on a new store each make one, and all of those count.
	storeIDName = "kafka-store-id"
	// storeLookupTimeout keeps an outage of the store from looking like one of the broker.
	storeLookupTimeout = time.Second
)

// sharing notices a consumer group that has members with another store. The group divides the partitions among all
// its members, so the triggers of each store miss what the others read. Commits show it, as each names its store.
type sharing struct {
	config   Config
	findings *findings.List
	// storeID is empty if the checkpoints are not durable, and then nothing can be told.
	storeID string

	mu sync.Mutex
	// ours holds the IDs that are known to be this store's.
	ours map[string]bool
	last map[partitionID]span
	// strangers holds the partitions whose latest commit was seen to come from elsewhere, with the ID of that store.
	strangers map[partitionID]string
	// wasInGroup is true if this member was in the group at the last survey.
	wasInGroup bool
	// notesKept is true once the broker has returned a note of ours. Until then a commit without one proves nothing.
	notesKept bool
}

func newSharing(ctx context.Context, config Config, list *findings.List) (*sharing, error) {
	s := &sharing{config: config, findings: list, strangers: map[partitionID]string{}}
	if _, inMemory := config.Checkpoints.(*memoryCheckpoints); inMemory {
		return s, nil
	}
	var err error
	s.storeID, err = ensureStoreID(ctx, config.Checkpoints)
	s.ours = map[string]bool{s.storeID: true}
	return s, err
}

func ensureStoreID(ctx context.Context, checkpoints producer.Checkpoints) (id string, err error) {
	if known, err := loadJSON(ctx, checkpoints, storeIDName, &id); known || err != nil {
		return id, err
	}
	id = rand.Text()[:16]
	if err := saveJSON(ctx, checkpoints, storeIDName+":"+id, true); err != nil {
		return "", err
	}
	return id, saveJSON(ctx, checkpoints, storeIDName, id)
}

// isOtherStore reports whether an ID is known not to be this store's. The caller holds mu.
func (s *sharing) isOtherStore(ctx context.Context, id string) bool {
	if id == "" || s.ours[id] {
		return false
	}
	ctx, cancel := context.WithTimeout(ctx, storeLookupTimeout)
	defer cancel()
	isOurs, err := loadJSON(ctx, s.config.Checkpoints, storeIDName+":"+id, new(bool))
	if isOurs {
		s.ours[id] = true
	}
	return !isOurs && err == nil
}

// begin warns if another store has moved the group since this one saved its place. A store that is new to the group
// has none, and may simply have taken over.
func (s *sharing) begin(ctx context.Context, found survey, place *place) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.last = found.partitions
	for id, span := range found.partitions {
		saved := place.offset(id)
		if s.storeID != "" && saved >= 0 && span.committed > saved && s.isOtherStore(ctx, storeOf(span.note)) {
			s.findings.Warn("shared earlier", fmt.Sprintf("a triggerd with another store has read topic %q in group %q "+
				"since this stream last did, and this stream's triggers missed those messages; give each its own group",
				id.topic, s.config.Group))
			return
		}
	}
}

// follow looks at the commits that have been made since the last survey.
func (s *sharing) follow(ctx context.Context, found survey, inGroup bool) {
	if s.storeID == "" {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	isOther := map[string]bool{}
	for id, span := range found.partitions {
		before, seen := s.last[id]
		moved := seen && span.committed >= 0 && (span.committed != before.committed || span.note != before.note)
		store := storeOf(span.note)
		if _, asked := isOther[store]; moved && !asked {
			isOther[store] = s.isOtherStore(ctx, store)
		}
		switch {
		case s.ours[store]:
			s.notesKept = true
			delete(s.strangers, id)
		case moved && isOther[store]:
			s.strangers[id] = store
		// An operator's tool can commit only while the group has no members.
		case moved && store == "" && s.notesKept && inGroup && s.wasInGroup:
			s.strangers[id] = ""
		}
	}
	s.last, s.wasInGroup = found.partitions, inGroup
	s.report()
}

func (s *sharing) report() {
	var ofOtherStore, ofUnknown []string
	for id, store := range s.strangers {
		switch _, exists := s.last[id]; {
		case !exists:
			delete(s.strangers, id)
		case store != "":
			ofOtherStore = append(ofOtherStore, id.String())
		default:
			ofUnknown = append(ofUnknown, id.String())
		}
	}
	if len(ofOtherStore) == 0 {
		s.findings.Clear("other store")
	} else {
		s.findings.Problem("other store", fmt.Sprintf("group %q is shared with a triggerd that has another store, so this "+
			"stream's triggers miss the messages of %s; give each its own group", s.config.Group, listLanes(ofOtherStore)))
	}
	if len(ofUnknown) == 0 {
		s.findings.Clear("unknown member")
	} else {
		s.findings.Warn("unknown member", fmt.Sprintf("in group %q, another program or an older triggerd reads %s; unless "+
			"it uses this store, this stream's triggers miss those messages", s.config.Group, listLanes(ofUnknown)))
	}
}
