package outbox

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"
)

const (
	// maxAside bounds the rows that are set aside, all of which each read has to name.
	maxAside = 50_000
	// A row that is set aside is tried again after a wait that doubles.
	firstAsideWait, longestAsideWait = time.Second, time.Minute
	// namedRows is how many of them a report names.
	namedRows = 5
)

// An asideRow is one that could not be read or, having been dealt with, could not be deleted.
type asideRow struct {
	id int64
	// settled is nil for a row that could not be read.
	settled *row
	cause   string
	wait    time.Duration
	due     time.Time
}

// aside is the rows that reading passes over, so that they hold up no other. It is safe for concurrent use.
type aside struct {
	mu   sync.Mutex
	rows map[int64]asideRow
}

// put adds a row, or notes that it has failed again.
func (a *aside) put(id int64, settled *row, cause error) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	earlier, known := a.rows[id]
	if !known && len(a.rows) >= maxAside {
		return errors.Join(fmt.Errorf("%d rows are set aside already, which is the limit", maxAside), cause)
	}
	if a.rows == nil {
		a.rows = map[int64]asideRow{}
	}
	wait := min(max(2*earlier.wait, firstAsideWait), longestAsideWait)
	a.rows[id] = asideRow{id, settled, fmt.Sprintf("%.300s", cause), wait, time.Now().Add(wait)}
	return nil
}

func (a *aside) remove(id int64) {
	a.mu.Lock()
	defer a.mu.Unlock()
	delete(a.rows, id)
}

// ids is never nil, which PostgreSQL would take for NULL.
func (a *aside) ids() []int64 {
	a.mu.Lock()
	defer a.mu.Unlock()
	return slices.AppendSeq(make([]int64, 0, len(a.rows)), maps.Keys(a.rows))
}

// matching returns the rows for which keep is true, in order of id.
func (a *aside) matching(keep func(asideRow) bool) (rows []asideRow) {
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, r := range a.rows {
		if keep(r) {
			rows = append(rows, r)
		}
	}
	slices.SortFunc(rows, func(a, b asideRow) int { return cmp.Compare(a.id, b.id) })
	return rows
}

// due returns the rows whose wait is over, the longest overdue first.
func (a *aside) due() []asideRow {
	now := time.Now()
	rows := a.matching(func(r asideRow) bool { return r.due.Before(now) })
	slices.SortStableFunc(rows, func(a, b asideRow) int { return a.due.Compare(b.due) })
	return rows
}

// reportAside names the rows that are set aside in the diagnosis.
func (s *source) reportAside() {
	for what, settled := range map[string]bool{"cannot be read": false, "has been handled but cannot be deleted": true} {
		rows := s.aside.matching(func(r asideRow) bool { return (r.settled != nil) == settled })
		if len(rows) == 0 {
			s.findings.Clear(what)
			continue
		}
		text := fmt.Sprintf("the row with id %d in table %s %s, and is tried again while the rest go on: %s",
			rows[0].id, s.config.Table.quoted(), what, rows[0].cause)
		if len(rows) > 1 {
			var ids []string
			for _, r := range rows[1:min(len(rows), namedRows)] {
				ids = append(ids, fmt.Sprint(r.id))
			}
			text += fmt.Sprintf("; so it is with %d more, from id %s", len(rows)-1, strings.Join(ids, ", "))
		}
		s.findings.Problem(what, text)
	}
}

// retryAside tries the rows that are due, for a short time, so that many of them are no load on the database.
func (s *source) retryAside() {
	const budget = 50 * time.Millisecond
	rows, began := s.aside.due(), time.Now()
	for _, r := range rows {
		if time.Since(began) > budget {
			break
		}
		var err error
		if r.settled != nil {
			err = s.deleteOne(s.alive, r.settled)
		} else {
			_, err = s.readOne(s.alive, r.id)
		}
		if err != nil {
			_ = s.aside.put(r.id, r.settled, err) // it has its place already
			continue
		}
		s.aside.remove(r.id)
		s.wakePoll() // for the row itself, or for another that has taken its id
	}
	if s.asideChanged.Swap(false) || len(rows) > 0 {
		s.reportAside()
	}
}
