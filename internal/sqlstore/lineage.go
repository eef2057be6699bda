package sqlstore

import (
	"slices"
	"time"
)

// lineageName is the checkpoint that holds a store's lineage.
const lineageName = "triggerd/lineage"

// maxSkips bounds a lineage. A process needs only the skips that were made while it could not reach the store.
const maxSkips = 8

// A Position is the last numbers that a store has handed out: the cursors of events, dead letters and parked messages,
// and the revision of the settings.
type Position [4]int64

func (p Position) max(other Position) Position {
	for i := range p {
		p[i] = max(p[i], other[i])
	}
	return p
}

// exceeds reports whether any of p's numbers is past other's.
func (p Position) exceeds(other Position) bool { return other.max(p) != other }

// A lineage is what a store records of where it has been. Its JSON is part of the store format.
type lineage struct {
	// Store is random, and is the same in every copy of one store.
	Store string `json:"store"`
	// Instance and Origin are those of the [Database] that last wrote the lineage.
	Instance string `json:"instance"`
	Origin   string `json:"origin"`
	// Base is the position at the last skip, or at the lineage's beginning.
	Base  base   `json:"base"`
	Skips []skip `json:"skips,omitempty"`
	// Notice tells an operator of the last time that the store went back, or may have.
	Notice Notice `json:"notice,omitzero"`
}

// A Notice is a sentence for an operator, and when it became true.
type Notice struct {
	Time time.Time `json:"time"`
	Text string    `json:"text"`
}

// A base is a position, and the time at which the store was there, in microseconds by the database's clock.
type base struct {
	Position Position `json:"position"`
	Micros   int64    `json:"micros"`
}

// ceiling returns a position that no copy of the store can have passed by now. It rests on a store handing out fewer
// than a million numbers a second, on average.
func (b base) ceiling(nowMicros int64) (p Position) {
	if b.Micros == 0 {
		return p
	}
	for i := range p {
		p[i] = b.Position[i] + nowMicros - b.Micros
	}
	return p
}

// A skip is the numbers between two positions, which this copy of the store has never handed out.
type skip struct {
	From Position `json:"from"`
	To   Position `json:"to"`
}

// skipOver returns the skip that holds a number of the position. Whoever saw that number saw commits that are lost.
func (l *lineage) skipOver(seen Position) (skip, bool) {
	for _, s := range l.Skips {
		for i, n := range seen {
			if s.From[i] < n && n < s.To[i] {
				return s, true
			}
		}
	}
	return skip{}, false
}

func (l *lineage) addSkip(s skip, nowMicros int64) {
	l.Base = base{s.To, nowMicros}
	l.Skips = append(slices.Clone(l.Skips[max(len(l.Skips)-maxSkips+1, 0):]), s)
}
