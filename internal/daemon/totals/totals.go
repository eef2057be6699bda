// Package totals keeps the counts of streams, triggers and sinks in the store, so that they cover every node and
// outlast restarts.
//
// A node gathers its changes in memory, and saves them about once a second. So counting costs a message nothing, and a
// node that is killed loses its last second of counts. A trigger's events are the exception. They are counted from the
// stored events themselves, so that figure is exact whoever stored them.
package totals

import "sync"

// A Kind is a type of subject. Its text is stored.
type Kind string

// The kinds.
const (
	Stream  Kind = "stream"
	Trigger Kind = "trigger"
	Sink    Kind = "sink"
)

// A Subject is what a count is of.
type Subject struct {
	Kind Kind
	Name string
}

// A Figure is one of a subject's counts.
type Figure int

// The figures. The comments say which subjects have each.
const (
	Received     Figure = iota // stream
	Acknowledged               // stream
	Events                     // stream, trigger
	DeadLetters                // stream, sink
	LastFired                  // trigger: in microseconds since 1970
	Handled                    // trigger
	Rejected                   // trigger
	Crashes                    // trigger
	Keys                       // trigger
	Delivered                  // sink
	Skipped                    // sink
	Retries                    // sink
	GivenUp                    // sink: the events that it has given up since its last delivery
	EmptySplits                // stream
	figureCount
)

// figureNames are stored.
var figureNames = [figureCount]string{
	"received", "acknowledged", "events", "dead_letters", "last_fired", "handled", "rejected", "crashes", "keys",
	"delivered", "skipped", "retries", "given_up", "empty_splits",
}

// Figures has a subject's counts, by [Figure].
type Figures [figureCount]int64

// A change is what has yet to be saved of one subject.
type change struct {
	values Figures
	// replaces marks the values that take the place of the stored ones. The others are added.
	replaces [figureCount]bool
}

func (c *change) applyTo(figures *Figures) {
	for figure, value := range c.values {
		if c.replaces[figure] {
			figures[figure] = 0
		}
		figures[figure] += value
	}
}

// then adds a later change to this one.
func (c *change) then(later *change) {
	later.applyTo(&c.values)
	for figure, replaces := range later.replaces {
		c.replaces[figure] = c.replaces[figure] || replaces
	}
}

type changes map[Subject]*change

func (all changes) of(subject Subject) *change {
	if all[subject] == nil {
		all[subject] = new(change)
	}
	return all[subject]
}

// A Table is one node's copy of the totals, with the changes that it has yet to save. It is safe for concurrent use,
// and its lock is never held during a call of the store.
type Table struct {
	mu     sync.Mutex
	stored map[Subject]Figures // nil until they have been read
	// A change moves from unsaved to saving, and from there into stored.
	unsaved, saving changes
}

// NewTable returns a table that has read nothing yet.
func NewTable() *Table { return &Table{unsaved: changes{}} }

// Add counts work that this node has done.
func (t *Table) Add(subject Subject, figure Figure, count int64) {
	if count == 0 {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.unsaved.of(subject).values[figure] += count
}

// Set replaces a figure. Only the node that owns the subject may call it.
func (t *Table) Set(subject Subject, figure Figure, value int64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	c := t.unsaved.of(subject)
	c.values[figure], c.replaces[figure] = value, true
}

// Get returns the totals as they were last read, with this node's work since.
func (t *Table) Get(subject Subject) Figures {
	t.mu.Lock()
	defer t.mu.Unlock()
	figures := t.stored[subject]
	for _, c := range [...]*change{t.saving[subject], t.unsaved[subject]} {
		if c != nil {
			c.applyTo(&figures)
		}
	}
	return figures
}

// IsRead reports whether the store's totals have been read. Until then, Get has only this node's work.
func (t *Table) IsRead() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.stored != nil
}

// beginSaving returns the unsaved changes, which nobody alters until endSaving.
func (t *Table) beginSaving(withTriggers bool) changes {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.saving = changes{}
	for subject, c := range t.unsaved {
		if withTriggers || subject.Kind != Trigger {
			t.saving[subject] = c
			delete(t.unsaved, subject)
		}
	}
	return t.saving
}

func (t *Table) endSaving(saved bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for subject, c := range t.saving {
		if saved {
			t.applyToStored(subject, c)
			continue
		}
		if later := t.unsaved[subject]; later != nil {
			c.then(later)
		}
		t.unsaved[subject] = c
	}
	t.saving = nil
}

// addStored takes in changes that were saved without passing through the table.
func (t *Table) addStored(saved changes) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for subject, c := range saved {
		t.applyToStored(subject, c)
	}
}

// applyToStored needs the lock.
func (t *Table) applyToStored(subject Subject, c *change) {
	figures := t.stored[subject]
	c.applyTo(&figures)
	t.stored[subject] = figures
}

// update takes in rows from the store. If they are all that it has, the rest are forgotten.
func (t *Table) update(rows []row, all bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if all {
		t.stored = map[Subject]Figures{}
	}
	for _, r := range rows {
		if r.figure >= 0 { // a later release may store others
			figures := t.stored[r.subject]
			figures[r.figure] = r.value
			t.stored[r.subject] = figures
		}
	}
}

func (t *Table) storedSubjects() []Subject {
	t.mu.Lock()
	defer t.mu.Unlock()
	subjects := make([]Subject, 0, len(t.stored))
	for subject := range t.stored {
		subjects = append(subjects, subject)
	}
	return subjects
}
