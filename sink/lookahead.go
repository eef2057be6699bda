package sink

import (
	"context"
	"hash/maphash"
	"maps"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/triggerd/triggerd/internal/retry"
	"github.com/triggerd/triggerd/persist"
)

const (
	// A search picks this many of the newest events that it finds, and as many of the others at random.
	probeSample = 16
	// searchTime bounds a search among large events, as scanSpan does among small ones.
	searchTime = 2 * time.Second
	// maxAhead bounds the events that are remembered as delivered ahead of the window.
	maxAhead = 10_000
)

// A lookahead finds probes in the store, when the window is full and everything in it has failed or waits behind
// something that has. Without them, more bad events than a window holds would look like an outage for ever. It belongs
// to the sink's reader.
type lookahead struct {
	backoff   *retry.Backoff // slows the searches down while nothing is delivered, as in a real outage
	dueAt     time.Time
	successes int64 // the evidence's count at the last search
}

// findProbes adds to the window a few events from behind it that can go now without breaking their keys' order.
func (f *follower) findProbes(ctx context.Context, query persist.FeedQuery, last persist.Cursor) error {
	needed, successes := f.window.needsProbes()
	look := &f.lookahead
	if successes != look.successes {
		look.backoff.Reset()
		look.dueAt = time.Time{}
	}
	if !needed || until(look.dueAt) > 0 {
		return nil
	}

	picked := sample{size: probeSample, maxBytes: query.MaxBytes}
	// Keys are kept as hashes, to bound the memory. A collision only passes over an event that could have gone.
	seed, seen := maphash.MakeSeed(), map[uint64]bool{}
	for began, searched := time.Now(), 0; query.After < last && searched < scanSpan && time.Since(began) < searchTime; {
		if err := f.bound(ctx, &query, last); err != nil {
			return err
		}
		page, err := f.store.Feed(ctx, query)
		if err != nil {
			return err
		}
		searched += len(page)
		query.After = query.Through
		if len(page) > 0 {
			query.After = page[len(page)-1].Cursor
		}
		for _, event := range page {
			finished, keyIsFree := f.window.lookUp(&event)
			if finished {
				continue
			}
			hash := maphash.Bytes(seed, event.Key)
			if len(event.Key) == 0 || keyIsFree && !seen[hash] {
				picked.add(event)
			}
			seen[hash] = true
		}
	}
	f.window.addAhead(slices.Concat(picked.newest, picked.others))
	look.successes, look.dueAt = successes, time.Now().Add(look.backoff.NextBackOff())
	return nil
}

// A sample keeps the newest events that it is given, which are likeliest to be good after a run of bad ones, and an
// even choice of the rest.
type sample struct {
	newest, others []persist.Event
	passed         int
	// size bounds each of the two lists. It shrinks, down to 1, so that they fit in maxBytes.
	size, maxBytes int
}

func (s *sample) add(event persist.Event) {
	s.size = min(s.size, max(s.maxBytes/2/(eventBytes(&event)+1), 1))
	s.newest = slices.Delete(s.newest, 0, max(len(s.newest)-s.size, 0))
	s.others = slices.Delete(s.others, 0, max(len(s.others)-s.size, 0))
	s.newest = append(s.newest, event)
	if len(s.newest) <= s.size {
		return
	}
	oldest := s.newest[0]
	s.newest = slices.Delete(s.newest, 0, 1)
	s.passed++
	if len(s.others) < s.size {
		s.others = append(s.others, oldest)
	} else if at := rand.IntN(s.passed); at < s.size {
		s.others[at] = oldest
	}
}

// needsProbes reports whether events are undecided with no untried one left, and counts the successes so far.
func (w *window) needsProbes() (needed bool, successes int64) {
	w.mu.Lock()
	defer w.mu.Unlock()
	// The window has passed these without reading them, since the sink has lost their trigger. They would never leave.
	maps.DeleteFunc(w.ahead, func(at persist.Cursor, it *item) bool { return at <= w.read && it.done })
	s := &w.scheduler
	needed = w.evidence.undecided > 0 && len(s.ready[untried])+s.busy[untried] == 0 && !s.held && len(w.ahead) < maxAhead
	return needed, w.evidence.successes
}

// lookUp reports whether an event behind the window is finished already, and whether the window has none with its key.
func (w *window) lookUp(event *persist.Event) (finished, keyIsFree bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	it := w.ahead[event.Cursor]
	return it != nil && it.done, w.groups[string(event.Key)] == nil
}

// addAhead takes in events from behind the window. Each gets one attempt, and is remembered only if that finishes it.
func (w *window) addAhead(events []persist.Event) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, event := range events {
		if w.ahead[event.Cursor] == nil {
			it := &item{event: event, arrived: time.Now(), batchLimit: 1}
			w.ahead[event.Cursor] = it
			w.insert(it)
		}
	}
	w.work.Broadcast()
}
