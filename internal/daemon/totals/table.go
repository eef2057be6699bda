package totals

import (
	"encoding/binary"
	"maps"
	"sync"
)

// A Table is one node's copy of the totals, with the changes that it has yet to save. It is safe for concurrent use,
// and its lock is never held during a call of the store.
type Table struct {
	mu     sync.Mutex
	stored storedFigures // nil until they have been read
	// A change moves from unsaved to saving, and from there into stored.
	unsaved, saving changes
}

// changes are by kind and name.
type changes map[Kind]map[string]change

func (all changes) add(subject Subject, e edit) {
	if all[subject.Kind] == nil {
		all[subject.Kind] = map[string]change{}
	}
	ofKind := all[subject.Kind]
	ofKind[subject.Name] = ofKind[subject.Name].then(e)
}

func (all changes) appendLines(to []byte) []byte {
	for kind, ofKind := range all {
		for name, c := range ofKind {
			to = appendLine(to, Subject{kind, name}, c)
		}
	}
	return to
}

// storedFigures are by kind and name. There may be very many, so each is kept as varints, in a fifth of the memory.
type storedFigures map[Kind]map[string]string

func (s storedFigures) get(subject Subject) Figures { return unpack(s[subject.Kind][subject.Name]) }

func unpack(packed string) (figures Figures) {
	for figure, rest := 0, []byte(packed); len(rest) > 0; figure++ {
		value, size := binary.Varint(rest)
		figures[figure], rest = value, rest[size:]
	}
	return figures
}

func (s storedFigures) apply(lines []byte) error {
	var packed []byte
	return readLines(lines, func(kind, name []byte, c change, deletes bool) {
		ofKind := s[Kind(kind)]
		if deletes {
			delete(ofKind, string(name))
			return
		}
		if ofKind == nil {
			ofKind = map[string]string{}
			s[Kind(kind)] = ofKind
		}
		figures := unpack(ofKind[string(name)])
		c.applyTo(&figures)
		packed = packed[:0]
		for _, value := range figures {
			packed = binary.AppendVarint(packed, value)
		}
		ofKind[string(name)] = string(packed)
	})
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
	t.unsaved.add(subject, edit{value: count, figure: uint8(figure)})
}

// Set replaces a figure. Only the node that owns the subject may call it.
func (t *Table) Set(subject Subject, figure Figure, value int64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.unsaved.add(subject, edit{value: value, figure: uint8(figure), replaces: true})
}

// Get returns the totals as they were last read, with this node's work since.
func (t *Table) Get(subject Subject) Figures {
	t.mu.Lock()
	defer t.mu.Unlock()
	figures := t.stored.get(subject)
	t.saving[subject.Kind][subject.Name].applyTo(&figures)
	t.unsaved[subject.Kind][subject.Name].applyTo(&figures)
	return figures
}

// IsRead reports whether the store's totals have been read. Until then, Get has only this node's work.
func (t *Table) IsRead() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.stored != nil
}

// beginSaving returns the unsaved changes, which nobody alters until the log shows that they are saved.
func (t *Table) beginSaving(withTriggers bool) changes {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.saving, t.unsaved = t.unsaved, changes{}
	if !withTriggers {
		t.unsaved[Trigger] = t.saving[Trigger]
		delete(t.saving, Trigger)
	}
	return t.saving
}

// apply takes in a row of the log. If the totals then show the receipt, they include the changes that were being saved,
// and apply reports that.
func (t *Table) apply(row logRow, saving receipt) (saved bool, err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if row.whole || t.stored == nil {
		t.stored = storedFigures{}
	}
	err = t.stored.apply(row.changes)
	saved = t.saving != nil && t.stored.get(saving.subject)[receiptFigure] == saving.number
	if saved {
		t.saving = nil
	}
	return saved, err
}

// wholeLines returns every stored figure. Only the goroutine that calls apply may call it, so it needs no lock.
func (t *Table) wholeLines(sizeHint int) []byte {
	lines := make([]byte, 0, sizeHint)
	var c change
	for kind, ofKind := range t.stored {
		for name, packed := range ofKind {
			c = c[:0]
			for figure, value := range unpack(packed) {
				if value != 0 {
					c = append(c, edit{value: value, figure: uint8(figure), replaces: true})
				}
			}
			if len(c) > 0 {
				lines = appendLine(lines, Subject{kind, name}, c)
			}
		}
	}
	return lines
}

// storedSubjects is, like wholeLines, for the goroutine that calls apply.
func (t *Table) storedSubjects() (subjects []Subject) {
	for _, kind := range []Kind{Stream, Trigger, Sink} {
		for name := range maps.Keys(t.stored[kind]) {
			subjects = append(subjects, Subject{kind, name})
		}
	}
	return subjects
}
