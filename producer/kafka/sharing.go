package kafka

import (
	"context"
	"fmt"
	"sync"

	"github.com/triggerd/triggerd/internal/findings"
	"github.com/triggerd/triggerd/producer/internal/checkpoint"
)

// sharing notices a consumer group that has members with another store. The group divides the partitions among all
// its members, so the triggers of each store miss what the others read. Commits show it, as each names its store.
type sharing struct {
	config   Config
	findings *findings.List
	// storeID is nil if the checkpoints are not durable, and then nothing can be told.
	storeID *checkpoint.StoreID

	mu   sync.Mutex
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
	if _, transient := config.Checkpoints.(*transientCheckpoints); transient {
		return s, nil
	}
	var err error
	s.storeID, err = checkpoint.LoadStoreID(ctx, config.Checkpoints)
	return s, err
}

// begin warns if another store has moved the group since this one saved its place. A store that is new to the group
// has none, and may simply have taken over.
func (s *sharing) begin(ctx context.Context, found survey, place *place) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.last = found.partitions
	for id, span := range found.partitions {
		saved := place.offset(id)
		if s.storeID != nil && saved >= 0 && span.committed > saved && s.storeID.IsOthers(ctx, storeOf(span.note)) {
			s.findings.Warn("shared earlier", fmt.Sprintf("a triggerd with another store has read topic %q in group %q "+
				"since this stream last did, and this stream's triggers missed those messages; give each its own group",
				id.topic, s.config.Group))
			return
		}
	}
}

// follow looks at the commits that have been made since the last survey.
func (s *sharing) follow(ctx context.Context, found survey, inGroup bool) {
	if s.storeID == nil {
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
			isOther[store] = s.storeID.IsOthers(ctx, store)
		}
		switch {
		case s.storeID.IsOurs(store):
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
