package route

import "github.com/triggerd/triggerd/internal/contain"

// A Matcher is the scratch space with which one goroutine matches messages, against one [Table] or many. The zero
// Matcher is ready for use.
type Matcher struct {
	// stamp counts the calls of Match. What is noted for one message is stamped with it, so it needs no clearing.
	stamp    uint32
	readings []reading // by slot
	found    []uint32  // by ID: the stamp of the last message that the route held
	followed []uint32  // by link, for one layer after another: the stamp of the last message that came by it

	in        Input
	ids       []int
	layer     *layer
	firstLink int // the position in followed of the layer's links
}

// A reading is the values that a field had in the message with the stamp.
type reading struct {
	Values
	stamp uint32
}

// Match appends to ids those of the routes that hold the message, each once and in no particular order. If a selector
// or a field panics, it appends every ID and returns the panic as an error.
func (m *Matcher) Match(ids []int, t *Table, in Input) ([]int, error) {
	if t == nil {
		return ids, nil
	}
	m.in, m.ids = in, ids
	err := m.match(t)
	matched := m.ids
	m.in, m.ids, m.layer = Input{}, nil, nil
	if err == nil {
		return matched, nil
	}
	for _, l := range t.layers {
		for _, e := range l.entries {
			if l.removedIDs.at(e.ID) == 0 {
				ids = append(ids, e.ID)
			}
		}
	}
	return ids, err
}

func (m *Matcher) match(t *Table) (err error) {
	defer contain.Recover(&err)
	m.stamp++
	if m.stamp == 0 { // it has come round, so old stamps could pass for new
		m.stamp, m.readings, m.found, m.followed = 1, nil, nil, nil
	}
	m.firstLink = 0
	for i := range t.layers {
		l := &t.layers[i]
		lengthen(&m.readings, int(l.slots))
		lengthen(&m.found, l.entries[len(l.entries)-1].ID+1)
		lengthen(&m.followed, m.firstLink+len(l.links))
		m.layer = l
		m.visit(0)
		m.firstLink += len(l.links)
	}
	return nil
}

func lengthen[T any](s *[]T, length int) {
	if len(*s) < length {
		*s = append(*s, make([]T, length-len(*s))...)
	}
}

// follow visits a list of buckets. It stops at a link that this message has come by, as the rest has been visited too.
// So values that repeat, or lie in many of the same ranges, do not multiply the work.
func (m *Matcher) follow(list int32) {
	for list != 0 && m.followed[m.firstLink+int(list)] != m.stamp {
		m.followed[m.firstLink+int(list)] = m.stamp
		link := m.layer.links[list]
		m.visit(link.bucket)
		list = link.next
	}
}

func (m *Matcher) visit(at int32) {
	l := m.layer
	b := l.buckets[at]
	for _, c := range l.candidates[b.candidates.start:b.candidates.end] {
		if m.found[c.id] != m.stamp && l.removedIDs.at(int(c.id)) == 0 && m.passes(c.firstStep) {
			m.found[c.id] = m.stamp
			m.ids = append(m.ids, int(c.id))
		}
	}
	for i := b.lookups.start; i < b.lookups.end; i++ {
		lookup := &l.lookups[i]
		if l.removed > 0 && l.removedTerms.at(int(lookup.column)) == l.columns[lookup.column].terms {
			continue // the field of a removed route must not be read, as it may not be concurrent
		}
		values := m.read(lookup.column)
		if !values.unreadable {
			lookup.finder.find(m, values)
			continue
		}
		for bucket := lookup.buckets.start; bucket < lookup.buckets.end; bucket++ {
			m.visit(bucket)
		}
	}
}

func (m *Matcher) passes(next int32) bool {
	for next >= 0 {
		s := &m.layer.steps[next]
		if s.term.accepts(m.read(s.column)) {
			next = s.yes
		} else {
			next = s.no
		}
	}
	return next == inRoute
}

// read reads a column's field, unless it has been read for this message.
func (m *Matcher) read(at int32) *Values {
	c := &m.layer.columns[at]
	r := &m.readings[c.slot]
	if r.stamp != m.stamp {
		r.stamp = m.stamp
		r.read(c.field, m.in)
	}
	return &r.Values
}
