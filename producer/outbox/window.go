package outbox

import (
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/triggerd/triggerd/producer"
)

// maxWindow bounds the rows in flight and at rest, all of which each read has to name.
const maxWindow = 8192

// A row is a message's payload.
type row struct {
	id        int64
	uuid, key string // either may be empty
	settled   bool
}

// A sequence is what rests together: the rows of one key, or one row that has none.
type sequence struct {
	key string
	id  int64
}

func (r *row) sequence() sequence {
	if r.key == "" {
		return sequence{id: r.id}
	}
	return sequence{key: r.key}
}

type rest struct {
	length time.Duration
	ends   time.Time
}

// A window is the part of the table that must not be read just now. It is safe for concurrent use.
type window struct {
	mu sync.Mutex
	// held are delivered and not yet deleted. A verdict on a row that is not among them has no effect.
	held     map[int64]*row
	settled  []*row
	rests    map[sequence]rest
	failures int
}

func newWindow() *window { return &window{held: map[int64]*row{}, rests: map[sequence]rest{}} }

// exclusions are a window at one moment.
type exclusions struct {
	ids       []int64
	keys      []string
	room      int
	firstEnds time.Time // of the rests
	failures  int
}

// exclusions also forgets the rests of rows that have not come back for a long time, as when somebody deleted them.
func (w *window) exclusions(longestRest time.Duration) exclusions {
	w.mu.Lock()
	defer w.mu.Unlock()
	e := exclusions{ids: slices.AppendSeq(make([]int64, 0, len(w.held)), maps.Keys(w.held)), failures: w.failures}
	now := time.Now()
	for resting, r := range w.rests {
		if over := now.Sub(r.ends); over >= 0 {
			if over > longestRest+time.Minute {
				delete(w.rests, resting)
			}
			continue
		}
		if resting.key == "" {
			e.ids = append(e.ids, resting.id)
		} else {
			e.keys = append(e.keys, resting.key)
		}
		if e.firstEnds.IsZero() || r.ends.Before(e.firstEnds) {
			e.firstEnds = r.ends
		}
	}
	e.room = maxWindow - len(e.ids) - len(e.keys)
	return e
}

// admit holds what was read, unless a row has failed since the exclusions were taken: some might then overtake it.
func (w *window) admit(messages []*producer.Message, readWith exclusions) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.failures != readWith.failures {
		return false
	}
	for _, m := range messages {
		r := m.Payload.(*row)
		w.held[r.id] = r
	}
	return true
}

// judge records verdicts, and reports whether any was a failure. A failed row is let go, to be read again after its
// rest, and so are the later rows of its key.
func (w *window) judge(batch []producer.Settled, config *Config) (anyFailed bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	failed := map[sequence]bool{}
	for _, verdict := range batch {
		r := verdict.Message.Payload.(*row)
		switch of := r.sequence(); {
		case w.held[r.id] != r || failed[of]:
		case config.Policy.Decide(verdict.Outcome) == producer.Redeliver:
			length := min(max(2*w.rests[of].length, config.RedeliveryBackoff), config.MaxRedeliveryBackoff)
			w.rests[of], failed[of] = rest{length, time.Now().Add(length)}, true
		default:
			r.settled, w.settled = true, append(w.settled, r)
			delete(w.rests, of)
		}
	}
	if len(failed) == 0 {
		return false
	}
	w.failures++
	maps.DeleteFunc(w.held, func(_ int64, r *row) bool { return !r.settled && failed[r.sequence()] })
	return true
}

// Redeliveries implements [producer.RedeliveryReporter].
func (s *source) Redeliveries(batch []producer.Settled) []*producer.Message {
	return s.window.unsettled(batch)
}

// unsettled returns the messages of a judged batch whose rows stay in the table.
func (w *window) unsettled(batch []producer.Settled) (messages []*producer.Message) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, verdict := range batch {
		if !verdict.Message.Payload.(*row).settled {
			messages = append(messages, verdict.Message)
		}
	}
	return messages
}

func (w *window) toDelete() []*row {
	w.mu.Lock()
	defer w.mu.Unlock()
	return slices.Clone(w.settled)
}

// deleted lets go of the first rows that toDelete returned, and reports whether Poll may be waiting for room.
func (w *window) deleted(rows int) (wasFull bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	wasFull = len(w.held)+len(w.rests) >= maxWindow
	for _, r := range w.settled[:rows] {
		delete(w.held, r.id)
	}
	w.settled = slices.Delete(w.settled, 0, rows)
	return wasFull
}
