package directory

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"
)

const (
	saveTimeout = 10 * time.Second
	// longestGrace is how long a message is given to reach a store that is up.
	longestGrace = time.Minute
	// maxDeparted bounds the versions that are listed after they have gone.
	maxDeparted = 1000
)

// A ledger lists the versions that have been yielded, and decides which to yield again after a restart. Two things
// can go wrong: an event that a crash kept from the store is lost unless its file is yielded again, and one that
// retention has deleted is stored twice if it is.
//
// So a version is entered before it is first yielded, and for half the retention from then, every restart yields it
// again, which is harmless. After that, only one that no run has confirmed is. A run confirms what it has yielded
// when it closes, or has lived on for a grace period, and the store takes the checkpoint that says so.
//
// It is not safe for concurrent use.
type ledger struct {
	config  *Config
	entries map[digest]*entry
	unsaved bool
}

type entry struct {
	// repeatUntil is zero once it has passed.
	repeatUntil time.Time
	confirmed   bool
	// absent is set once a scan has missed the version, and departed if the folder had other files then. A departed
	// version is new if it returns, and is listed only so that its return can be reported.
	absent, departed bool

	// Of this run only.
	path    string    // empty until a scan has seen it
	offered bool      // it has been queued for Poll, or need not be
	yielded time.Time // zero unless it has yet to be confirmed
}

// The checkpoint is a format byte and the retention in nanoseconds, and then for each entry its digest, repeatUntil in
// milliseconds since 1970, and a byte of flags. Numbers are big-endian.
const (
	ledgerFormat = 1
	headerBytes  = 1 + 8
	entryBytes   = len(digest{}) + 8 + 1

	confirmedFlag, absentFlag, departedFlag = 1, 2, 4
)

func loadLedger(ctx context.Context, config *Config) (*ledger, error) {
	l := &ledger{config: config, entries: map[digest]*entry{}}
	if config.Checkpoints == nil {
		return l, nil
	}
	value, err := config.Checkpoints.LoadCheckpoint(ctx, config.Name)
	if err == nil && value != nil {
		err = l.decode(value)
	}
	if err != nil {
		return nil, fmt.Errorf("load the list of files from checkpoint %q: %w", config.Name, err)
	}
	return l, nil
}

func (l *ledger) decode(value []byte) error {
	if len(value) < headerBytes || value[0] != ledgerFormat || (len(value)-headerBytes)%entryBytes != 0 {
		return errors.New("it is not a directory stream's, or is from a newer release")
	}
	// A retention that has been shortened applies to the events that are already stored.
	retention := time.Duration(binary.BigEndian.Uint64(value[1:]))
	shortened := max(0, retention-l.config.Retention) / 2
	l.unsaved = retention != l.config.Retention
	for rest := value[headerBytes:]; len(rest) > 0; rest = rest[entryBytes:] {
		flags := rest[entryBytes-1]
		e := &entry{confirmed: flags&confirmedFlag != 0, absent: flags&absentFlag != 0, departed: flags&departedFlag != 0}
		if until := int64(binary.BigEndian.Uint64(rest[len(digest{}):])); until != 0 {
			e.repeatUntil = time.UnixMilli(until).Add(-shortened)
		}
		l.entries[digest(rest)] = e
	}
	return nil
}

// encode confirms the entries that were yielded by a time.
func (l *ledger) encode(confirmUpTo time.Time) []byte {
	value := append(make([]byte, 0, headerBytes+len(l.entries)*entryBytes), ledgerFormat)
	value = binary.BigEndian.AppendUint64(value, uint64(l.config.Retention))
	now := time.Now()
	for d, e := range l.entries {
		var until int64
		if e.repeatUntil.After(now) {
			until = e.repeatUntil.UnixMilli()
		}
		value = append(binary.BigEndian.AppendUint64(append(value, d[:]...), uint64(until)), e.flags(confirmUpTo))
	}
	return value
}

func (e *entry) flags(confirmUpTo time.Time) (flags byte) {
	if e.confirmed || e.yieldedBy(confirmUpTo) {
		flags |= confirmedFlag
	}
	if e.absent {
		flags |= absentFlag
	}
	if e.departed {
		flags |= departedFlag
	}
	return flags
}

func (e *entry) yieldedBy(t time.Time) bool { return !e.yielded.IsZero() && !e.yielded.After(t) }

func (e *entry) needsRepeating(now time.Time) bool { return !e.confirmed || now.Before(e.repeatUntil) }

func (l *ledger) grace() time.Duration { return min(longestGrace, l.config.Retention/4) }

func (l *ledger) enter(d digest, now time.Time) *entry {
	e := &entry{repeatUntil: now.Add(l.config.Retention / 2)}
	l.entries[d], l.unsaved = e, true
	return e
}

// noteAbsent takes the versions that a whole scan found. None has departed from a folder with nothing in it, which may
// be a volume that is not mounted. A version that another has replaced is forgotten.
func (l *ledger) noteAbsent(found []version, present map[digest]bool) {
	var departed []digest
	paths := sync.OnceValue(func() map[string]bool { return pathsOf(found) })
	for d, e := range l.entries {
		if !present[d] && !e.absent && paths()[e.path] {
			delete(l.entries, d)
			l.unsaved = true
			continue
		}
		if !present[d] && !e.departed && (!e.absent || len(present) > 0) {
			e.absent, e.departed, l.unsaved = true, len(present) > 0, true
		}
		if e.departed {
			departed = append(departed, d)
		}
	}
	if len(departed) <= maxDeparted {
		return
	}
	slices.SortFunc(departed, func(a, b digest) int { return l.entries[b].repeatUntil.Compare(l.entries[a].repeatUntil) })
	for _, d := range departed[maxDeparted:] {
		delete(l.entries, d)
	}
}

func pathsOf(versions []version) map[string]bool {
	paths := make(map[string]bool, len(versions))
	for _, v := range versions {
		paths[v.relativePath] = true
	}
	return paths
}

// lookUp returns a version's entry, or nil if it is to be treated as new. It reports one that is back after an absence.
func (l *ledger) lookUp(d digest) (_ *entry, returned bool) {
	e := l.entries[d]
	if e == nil || !e.absent {
		return e, false
	}
	e.absent, l.unsaved = false, true
	if e.departed {
		delete(l.entries, d)
		return nil, true
	}
	return e, true
}

func (l *ledger) hasUnconfirmed() bool {
	for _, e := range l.entries {
		if !e.yielded.IsZero() {
			return true
		}
	}
	return false
}

// save stores what has changed, confirming what was yielded by a time.
func (l *ledger) save(ctx context.Context, confirmUpTo time.Time) (err error) {
	for _, e := range l.entries {
		l.unsaved = l.unsaved || e.yieldedBy(confirmUpTo)
	}
	if !l.unsaved {
		return nil
	}
	if l.config.Checkpoints != nil {
		ctx, cancel := context.WithTimeout(ctx, saveTimeout)
		defer cancel()
		err = l.config.Checkpoints.SaveCheckpoint(ctx, l.config.Name, l.encode(confirmUpTo))
	}
	now := time.Now()
	for _, e := range l.entries {
		switch {
		case err != nil && !e.yielded.IsZero():
			e.yielded = now // the store may not be taking events either, so the grace starts again
		case e.yieldedBy(confirmUpTo):
			e.confirmed, e.yielded = true, time.Time{}
		}
	}
	l.unsaved = err != nil
	if err != nil {
		return fmt.Errorf("save the list of files: %w", err)
	}
	return nil
}
