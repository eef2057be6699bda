package outbox

import (
	"context"
	"fmt"
	"time"

	"github.com/cespare/xxhash/v2"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/triggerd/triggerd/internal/conn/pgurl"
	"github.com/triggerd/triggerd/internal/retry"
)

const (
	retryPause   = 500 * time.Millisecond
	standbyPause = 250 * time.Millisecond
	// listenCheck is how long a connection listens in silence before it is checked.
	listenCheck = 30 * time.Second
)

// stayConnected runs a task on a connection of its own, and on a new one whenever it fails, until the source closes.
func (s *source) stayConnected(a activity, task func(*pgx.Conn) error) {
	for {
		connecting, cancel := s.bounded(s.alive)
		conn, err := pgx.ConnectConfig(connecting, s.pool.Config().ConnConfig)
		cancel()
		if err == nil {
			err = task(conn)
			closing, cancel := context.WithTimeout(context.Background(), time.Second)
			_ = conn.Close(closing) // the socket is closed either way
			cancel()
		}
		s.report(a, s.describe("watching", err))
		if retry.Sleep(s.alive, retryPause) != nil {
			return
		}
	}
}

// holdReaderLock waits for the lock that only one reader may hold, and keeps it whether or not anybody is polling.
//
// The reader lock is an advisory lock in an open transaction. So it ends with the connection, or when the server finds
// the transaction idle for the lease, and unlike a session's lock it works through a pooler. The transaction touches no
// table and keeps no snapshot, so it holds up neither vacuum nor changes of schema.
//
// A pooler cannot pause, or close a server's connection, until the transaction ends, and while it waits to pause the
// application's queries wait too. So behind a pooler the holder lets go for an instant, several times a second.
func (s *source) holdReaderLock(conn *pgx.Conn) error {
	defer s.turnEnds.Store(nil)
	pooled, err := s.pooled(conn)
	if err != nil {
		return err
	}
	for ours, first := false, true; ; first = false {
		asked, was := time.Now(), ours
		switch {
		case ours:
			ours, err = s.keepReaderLock(conn, pooled)
		case pooled && !first:
			ours, err = s.takeIfAbandoned(conn)
		default:
			ours, err = s.ask(conn, s.tryLockStatements())
		}
		if err != nil {
			return err
		}
		s.report(leading, nil)

		if ours {
			s.turnEnds.Store(new(asked.Add(s.config.Lease)))
			s.wakePoll()
		} else if err := s.releaseReaderLock(conn); err != nil {
			return err
		}
		s.logReaderLock(ours, was, first)
		pause := standbyPause
		if ours && (!pooled || s.config.Lease/4 < pause) {
			pause = s.config.Lease / 4
		}
		if err := retry.Sleep(s.alive, pause); err != nil {
			return err
		}
	}
}

// tryLockStatements returns the statements that begin a transaction and try the lock.
func (s *source) tryLockStatements() string {
	return fmt.Sprintf(`BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL idle_in_transaction_session_timeout = %d;
		SELECT pg_try_advisory_xact_lock(%d)`,
		s.config.Lease.Milliseconds(), xxhash.Sum64String(channel+s.name.Sanitize())>>1)
}

func (s *source) keepReaderLock(conn *pgx.Conn, pooled bool) (bool, error) {
	switch {
	case pooled: // the pooler gets its connection back only if the transaction's end is a request of its own
		if err := s.releaseReaderLock(conn); err != nil {
			return false, err
		}
		return s.ask(conn, s.tryLockStatements())
	case s.window.empty():
		return s.ask(conn, "ROLLBACK; "+s.tryLockStatements()) // which keeps the transaction young
	}
	return s.ask(conn, "SELECT true")
}

// takeIfAbandoned takes the reader lock only if it is free twice, so as not to snatch it in the instant that its holder
// lets go. That would deliver the rows in flight again.
func (s *source) takeIfAbandoned(conn *pgx.Conn) (bool, error) {
	if free, err := s.ask(conn, s.tryLockStatements()+"; ROLLBACK"); !free {
		return false, err
	}
	if err := retry.Sleep(s.alive, standbyPause/3); err != nil {
		return false, err
	}
	return s.ask(conn, s.tryLockStatements())
}

func (s *source) releaseReaderLock(conn *pgx.Conn) error {
	s.turnEnds.Store(nil)
	if conn.PgConn().TxStatus() == 'I' {
		return nil
	}
	_, err := s.execute(conn, "ROLLBACK")
	return err
}

// ask returns the truth value that the last query among the statements gives.
func (s *source) ask(conn *pgx.Conn, statements string) (answer bool, _ error) {
	results, err := s.execute(conn, statements)
	if err != nil {
		return false, err
	}
	for _, result := range results {
		if len(result.Rows) > 0 {
			answer = string(result.Rows[0][0]) == "t"
		}
	}
	return answer, nil
}

func (s *source) logReaderLock(ours, was, first bool) {
	if ours && !was && !first {
		s.config.Logger.Info("taking over the outbox", "table", s.name.Sanitize())
	} else if !ours && (was || first) {
		s.config.Logger.Info("another reader has the outbox; standing by", "table", s.name.Sanitize())
	}
}

func (s *source) pooled(conn *pgx.Conn) (bool, error) {
	ctx, cancel := s.bounded(s.alive)
	defer cancel()
	return pgurl.Pooled(ctx, conn.PgConn())
}

func (s *source) hasReaderLock() bool {
	ends := s.turnEnds.Load()
	return ends != nil && time.Now().Before(*ends)
}

// execute uses the simple protocol, which leaves no portal open, and so no snapshot.
func (s *source) execute(conn *pgx.Conn, statements string) ([]*pgconn.Result, error) {
	ctx, cancel := s.bounded(s.alive)
	defer cancel()
	results, err := conn.PgConn().Exec(ctx, statements).ReadAll()
	if err == nil && pgurl.ReadOnly(conn.PgConn()) {
		return nil, pgurl.ErrReadOnly
	}
	return results, err
}

// listen wakes Poll when the table's trigger announces rows. Behind a pooler it does nothing: LISTEN would stay in a
// session that is lent to the application, which would get the notifications.
func (s *source) listen(conn *pgx.Conn) error {
	pooled, err := s.pooled(conn)
	if err != nil {
		return err
	}
	if pooled {
		<-s.alive.Done()
		return nil
	}
	for {
		if _, err := s.execute(conn, "BEGIN ISOLATION LEVEL READ COMMITTED; LISTEN "+channel+"; COMMIT"); err != nil {
			return err
		}
		s.report(listening, nil)
		s.wakePoll() // for whatever was announced before
		if err := s.relayNotifications(conn); !pgconn.Timeout(err) {
			return err
		}
	}
}

func (s *source) relayNotifications(conn *pgx.Conn) error {
	ctx, cancel := context.WithTimeout(s.alive, listenCheck)
	defer cancel()
	for {
		notification, err := conn.WaitForNotification(ctx)
		if err != nil {
			return err
		}
		if notification.Payload == s.name[1] {
			s.wakePoll()
		}
	}
}
