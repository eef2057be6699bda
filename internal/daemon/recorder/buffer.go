package recorder

import (
	"cmp"
	"hash/maphash"
	"slices"
	"sync"
	"sync/atomic"
	"unsafe"
)

// maxStepsOfAKind keeps a message that fires a thousand triggers from losing its acknowledgement and deliveries.
const maxStepsOfAKind = 32

// A load is a number of timelines and their size.
type load struct{ entries, bytes int }

// A timeline is uneventful if its message was only received and acknowledged. Most are, so each sort has its own limit,
// and the uneventful never evict the others.
var (
	uneventfulLimit = load{entries: 1000, bytes: 2 << 20}
	eventfulLimit   = load{entries: 3000, bytes: 8 << 20}
)

func (l load) exceeds(limit load) bool { return l.entries > limit.entries || l.bytes > limit.bytes }

// A key is the hash of a message's stream and ID, or of an event's ID. It is seeded, so no publisher can cause a
// collision, and wide enough to stand for the ID.
type key uint64

// A buffer holds the timelines, within the limits above.
type buffer struct {
	seed maphash.Seed
	// filter is a Bloom filter of the keys in index, so that a message with no timeline needs no lock.
	filter [filterWords]atomic.Uint64

	mu                   sync.Mutex
	index                map[key]*entry
	entries              []*entry // oldest first
	uneventful, eventful load
}

type entry struct {
	// Timeline's steps are appended to or replaced, never changed, so a copy may be read without the lock.
	Timeline
	keys     []key
	bytes    int
	eventful bool
}

func newBuffer() *buffer { return &buffer{seed: maphash.MakeSeed(), index: map[key]*entry{}} }

// A keyMaker makes the keys of one stream.
type keyMaker struct {
	seed   maphash.Seed
	stream uint64
}

func (b *buffer) keys(stream string) keyMaker {
	return keyMaker{b.seed, 3 * maphash.String(b.seed, stream)} // tripled, so that stream and ID cannot swap
}

func (m keyMaker) of(messageID string) key { return key(m.stream + maphash.String(m.seed, messageID)) }

func (b *buffer) key(stream, messageID string) key { return b.keys(stream).of(messageID) }

func (b *buffer) eventKey(id string) key { return key(maphash.String(b.seed, id)) }

const filterWords = 4096

// place returns where a key is in the filter. Its bits share a word, so that a look costs one load.
func (k key) place() (word int, bits uint64) {
	return int(k >> 32 % filterWords), 1<<(k&63) | 1<<(k>>6&63) | 1<<(k>>12&63) | 1<<(k>>18&63)
}

// has reports whether a key has a timeline. It takes the lock for under one in a thousand of those that have none.
func (b *buffer) has(k key) bool {
	if word, bits := k.place(); b.filter[word].Load()&bits != bits {
		return false
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.index[k] != nil
}

// add appends a step to a timeline. If there is none it calls open for one, unless that is nil.
func (b *buffer) add(k key, open func() Timeline, step Step) {
	b.mu.Lock()
	defer b.mu.Unlock()
	e := b.index[k]
	switch {
	case e != nil:
		b.count(e, -1)
	case open == nil:
		return
	default:
		e = &entry{Timeline: open()}
		e.Time = step.Time
		if len(e.Steps) > 0 {
			e.Time = e.Steps[0].Time
		}
		b.entries = append(b.entries, e)
		b.link(k, e)
	}
	if e.note(step) && step.ID != "" && (step.Kind == Stored || step.Kind == Output || step.Kind == Task) {
		b.link(b.eventKey(step.ID), e)
	}
	e.bytes = e.size()
	b.count(e, +1)
	if b.uneventful.exceeds(uneventfulLimit) {
		b.trim(false, &b.uneventful, uneventfulLimit)
	}
	if b.eventful.exceeds(eventfulLimit) {
		b.trim(true, &b.eventful, eventfulLimit)
	}
}

func (b *buffer) link(k key, e *entry) {
	if b.index[k] != nil {
		return
	}
	b.index[k], e.keys = e, append(e.keys, k)
	word, bits := k.place()
	b.filter[word].Or(bits)
}

func (b *buffer) count(e *entry, sign int) {
	l := &b.uneventful
	if e.eventful {
		l = &b.eventful
	}
	l.entries += sign
	l.bytes += sign * e.bytes
}

// note reports whether the step was appended. A failure that happens again replaces its last occurrence instead.
func (e *entry) note(step Step) (appended bool) {
	e.eventful = e.eventful || step.Kind != Received && step.Kind != Acknowledged
	alike := 0
	for i := range e.Steps {
		old := &e.Steps[i]
		if old.Kind != step.Kind {
			continue
		}
		if step.failed() && old.failed() && old.Trigger == step.Trigger && old.Sink == step.Sink && old.ID == step.ID {
			step.Repeats = old.Repeats + 1
			e.Steps = slices.Concat(e.Steps[:i], e.Steps[i+1:], []Step{step})
			return false
		}
		alike++
	}
	if alike >= maxStepsOfAKind {
		e.Omitted++
		return false
	}
	e.Steps = append(e.Steps, step)
	return true
}

// size leaves out the names of streams, triggers and sinks, which belong to the configuration.
func (e *entry) size() int {
	const perKey = 48 // in the index
	size := int(unsafe.Sizeof(*e)) + cap(e.Steps)*int(unsafe.Sizeof(Step{})) + len(e.keys)*perKey +
		len(e.MessageID) + len(e.Key) + len(e.Lane) + len(e.Body) + len(e.Topic) + len(e.Parent)
	for _, h := range e.Headers {
		size += int(unsafe.Sizeof(h)) + len(h.Name) + len(h.Value)
	}
	for i := range e.Steps {
		step := &e.Steps[i]
		size += len(step.ID) + len(step.Detail)
		if step.Task != nil {
			size += len(step.Task.Stdout) + len(step.Task.Stderr)
		}
	}
	return size
}

// trim evicts timelines of one sort down to seven eighths of their limit, so that it runs seldom. First to go are those
// with the most newer ones like them, so a rare trigger's timelines outlive thousands of a busy one's. The newest
// quarter go last, since they are still being written.
func (b *buffer) trim(eventful bool, held *load, limit load) {
	type group struct {
		stream, trigger, sink string
		failed                bool
	}
	type candidate struct{ position, newerAlike int }
	candidates, newer := make([]candidate, 0, held.entries), map[group]int{}
	var groups []group
	for position, e := range slices.Backward(b.entries) {
		if e.eventful != eventful {
			continue
		}
		groups = groups[:0]
		for i := range e.Steps {
			step := &e.Steps[i]
			if l := (group{e.Stream, step.Trigger, step.Sink, step.failed()}); !slices.Contains(groups, l) {
				groups = append(groups, l)
			}
		}
		c := candidate{position, len(b.entries)}
		for _, l := range groups {
			c.newerAlike = min(c.newerAlike, newer[l])
			newer[l]++
		}
		if len(candidates) < held.entries/4 {
			c.newerAlike = -1
		}
		candidates = append(candidates, c)
	}
	slices.SortFunc(candidates, func(a, b candidate) int {
		return cmp.Or(b.newerAlike-a.newerAlike, a.position-b.position)
	})

	for _, c := range candidates {
		if !held.exceeds(load{limit.entries * 7 / 8, limit.bytes * 7 / 8}) {
			break
		}
		b.evict(c.position)
	}
	b.entries = slices.DeleteFunc(b.entries, func(e *entry) bool { return e == nil })
	b.refilter()
}

// evict leaves a nil among the entries.
func (b *buffer) evict(position int) {
	e := b.entries[position]
	b.entries[position] = nil
	b.count(e, -1)
	for _, k := range e.keys {
		delete(b.index, k)
	}
}

// refilter takes evicted keys out of the filter. It replaces each word whole, so a reader that holds no lock never
// misses a key that is still there.
func (b *buffer) refilter() {
	var words [filterWords]uint64
	for k := range b.index {
		word, bits := k.place()
		words[word] |= bits
	}
	for i := range words {
		b.filter[i].Store(words[i])
	}
}

// snapshot returns the timelines, oldest opened first. Their steps must not be changed.
func (b *buffer) snapshot() []Timeline {
	b.mu.Lock()
	defer b.mu.Unlock()
	all := make([]Timeline, len(b.entries))
	for i, e := range b.entries {
		all[i] = e.Timeline
	}
	return all
}
