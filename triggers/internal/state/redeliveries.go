package state

import (
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/triggerd/triggerd/producer"
)

// maxRedeliveries is four times the messages that a stream has outstanding by default. A message may never come again,
// as when retention deletes it, so the oldest IDs are forgotten once that many newer ones are kept.
const maxRedeliveries = 1 << 17

// Redeliveries has the IDs of a stream's messages that the source is going to deliver again. A lane can rest after a
// failure for any length of time, while the other lanes go through many generations of seen messages, so shards keep
// the marks of these through each. The zero value is ready, and it is safe for concurrent use.
type Redeliveries struct {
	mu           sync.Mutex
	newer, older map[string]struct{}
	list         []string // of both; nil after a change
}

// NoteAdvance takes a batch that has been advanced, and those of its messages that will come again.
func (r *Redeliveries) NoteAdvance(batch []producer.Settled, again []*producer.Message) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.newer)+len(r.older)+len(again) == 0 {
		return
	}
	r.list = nil
	for i := range batch {
		delete(r.newer, batch[i].Message.ID)
		delete(r.older, batch[i].Message.ID)
	}
	for _, m := range again {
		if r.newer == nil {
			r.newer = map[string]struct{}{}
		} else if len(r.newer) >= maxRedeliveries {
			r.older, r.newer = r.newer, map[string]struct{}{}
		}
		r.newer[strings.Clone(m.ID)] = struct{}{} // An ID may share its memory with those of a whole batch.
	}
}

// IDs returns a list that must not be changed. That of a nil Redeliveries is empty.
func (r *Redeliveries) IDs() []string {
	if r == nil {
		return nil
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.list == nil {
		r.list = slices.AppendSeq(slices.Collect(maps.Keys(r.newer)), maps.Keys(r.older))
	}
	return r.list
}
