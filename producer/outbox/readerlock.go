package outbox

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/cespare/xxhash/v2"
	"github.com/jackc/pgx/v5"
)

// A table's reader lock is an advisory lock that only one reader may hold. It ends with its connection, or when the
// server finds that idle for the lease.

const standbyPause = 250 * time.Millisecond

// A lockKey is the number of a reader lock, in decimal. Every release must make the same one for a table.
type lockKey string

func lockKeyOf(table pgx.Identifier) lockKey {
	return lockKey(strconv.FormatUint(xxhash.Sum64String(channel+table.Sanitize())>>1, 10))
}

// A lockSet is a set of reader locks.
type lockSet map[lockKey]bool

// filter returns those of the set for which keep is true.
func (set lockSet) filter(keep func(lockKey) bool) lockSet {
	kept := lockSet{}
	for key := range set {
		if keep(key) {
			kept[key] = true
		}
	}
	return kept
}

// call returns a query that calls a function on each key, and gives the keys for which it was true.
func (set lockSet) call(function string) string {
	keys := make([]string, 0, len(set))
	for key := range set {
		keys = append(keys, string(key))
	}
	return fmt.Sprintf(`SELECT k FROM unnest('{%s}'::bigint[]) AS k WHERE %s(k)`, strings.Join(keys, ","), function)
}

// A lockHolder keeps reader locks on one connection.
type lockHolder struct {
	watcher *watcher
	conn    *pgx.Conn
	held    lockSet
	// free has, behind a pooler, the locks that no reader had at the last look.
	free lockSet
}

// holdReaderLocks waits for the sources' reader locks, and keeps each whether or not its source is being polled.
func (w *watcher) holdReaderLocks(conn *pgx.Conn, pooled bool) error {
	defer func() {
		for _, s := range w.watched() {
			s.turnEnds.Store(nil)
		}
	}()
	h := &lockHolder{watcher: w, conn: conn}
	renew := h.renewInSession
	if pooled {
		renew = h.renewInTransaction
	}
	for {
		sources, asked := w.watched(), time.Now()
		wanted, lease := lockSet{}, sources[0].config.Lease
		for _, s := range sources {
			wanted[s.lockKey], lease = true, min(lease, s.config.Lease)
		}
		if err := renew(wanted, lease); err != nil {
			return err
		}
		h.giveTurns(sources, asked.Add(lease), pooled)

		pause := lease / 4
		if len(h.free) > 0 {
			pause = min(pause, standbyPause/3)
		} else if pooled || len(h.held) < len(wanted) {
			pause = min(pause, standbyPause)
		}
		select {
		case <-time.After(pause):
		case <-w.changed:
		case <-w.alive.Done():
			return w.alive.Err()
		}
	}
}

// giveTurns tells each source whether it may read. Of several that have one table, the oldest does.
func (h *lockHolder) giveTurns(sources []*source, until time.Time, pooled bool) {
	given := lockSet{}
	for _, s := range sources {
		ours := h.held[s.lockKey] && !given[s.lockKey]
		given[s.lockKey] = true
		s.report(leading, nil)
		if !h.free[s.lockKey] {
			s.logTurn(ours)
		}
		if !ours {
			s.turnEnds.Store(nil)
			continue
		}
		had := s.hasReaderLock()
		s.turnEnds.Store(&until)
		if !had || pooled { // Behind a pooler no notification comes.
			s.wakePoll()
		}
	}
}

// renewInSession takes the locks for the session, so each can be taken or given up without a gap in the others.
func (h *lockHolder) renewInSession(wanted lockSet, lease time.Duration) error {
	unwanted := h.held.filter(func(key lockKey) bool { return !wanted[key] })
	missing := wanted.filter(func(key lockKey) bool { return !h.held[key] })
	found, err := h.ask(fmt.Sprintf(`BEGIN ISOLATION LEVEL READ COMMITTED; SET idle_session_timeout = %d; %s; %s; COMMIT`,
		lease.Milliseconds(), unwanted.call("pg_advisory_unlock"), missing.call("pg_try_advisory_lock")), 2)
	if err != nil {
		return err
	}
	taken := found[1]
	h.held = wanted.filter(func(key lockKey) bool { return h.held[key] || taken[key] })
	return nil
}

// renewInTransaction takes the locks for an open transaction, which unlike a session stays ours behind a pooler. It
// touches no table and keeps no snapshot, so it holds up neither vacuum nor changes of schema.
//
// A pooler cannot pause, or close a server's connection, until the transaction ends, and while it waits to pause the
// application's queries wait too. So the holder lets go for an instant each time. Another reader must not snatch the
// lock in that instant, which would deliver the rows in flight again, and so takes only one that it finds free twice.
func (h *lockHolder) renewInTransaction(wanted lockSet, lease time.Duration) error {
	if err := h.endTransaction(); err != nil {
		return err
	}
	toTake := wanted.filter(func(key lockKey) bool { return h.held[key] || h.free[key] })
	toLookAt := wanted.filter(func(key lockKey) bool { return !toTake[key] })
	const try = "pg_try_advisory_xact_lock"
	found, err := h.ask(fmt.Sprintf(`BEGIN ISOLATION LEVEL READ COMMITTED;
		SET LOCAL idle_in_transaction_session_timeout = %d; %s; SAVEPOINT look; %s; ROLLBACK TO look`,
		lease.Milliseconds(), toTake.call(try), toLookAt.call(try)), 2)
	if err != nil {
		return err
	}
	h.held, h.free = found[0], found[1]
	if len(h.held) == 0 {
		return h.endTransaction()
	}
	return nil
}

// endTransaction is a request of its own, as the pooler gets its connection back only then.
func (h *lockHolder) endTransaction() error {
	if h.conn.PgConn().TxStatus() == 'I' {
		return nil
	}
	_, err := h.watcher.execute(h.conn, "ROLLBACK")
	return err
}

// ask runs statements among which are that many queries, and returns the keys that each query gives.
func (h *lockHolder) ask(statements string, queries int) ([]lockSet, error) {
	results, err := h.watcher.execute(h.conn, statements)
	if err != nil {
		return nil, err
	}
	var found []lockSet
	for _, result := range results {
		if !result.CommandTag.Select() {
			continue
		}
		keys := lockSet{}
		for _, key := range slices.Concat(result.Rows...) {
			keys[lockKey(key)] = true
		}
		found = append(found, keys)
	}
	if len(found) != queries {
		return nil, fmt.Errorf("the server answered %d of %d queries for reader locks", len(found), queries)
	}
	return found, nil
}

// logTurn logs a change of reader. Only the watcher's lock goroutine calls it.
func (s *source) logTurn(ours bool) {
	if ours && s.standingBy {
		s.config.Logger.Info("taking over the outbox", "table", s.name.Sanitize())
	} else if !ours && !s.standingBy {
		s.config.Logger.Info("another reader has the outbox; standing by", "table", s.name.Sanitize())
	}
	s.standingBy = !ours
}

func (s *source) hasReaderLock() bool {
	ends := s.turnEnds.Load()
	return ends != nil && time.Now().Before(*ends)
}
