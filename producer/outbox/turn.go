package outbox

import (
	"context"
	"fmt"
	"time"

	"github.com/cespare/xxhash/v2"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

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

// takeTurns waits for the turn to read, and keeps it whether or not anybody is polling.
//
// The turn is an advisory lock in an open transaction. So it ends with the connection, or when the server finds the
// transaction idle for the lease, and unlike a session's lock it works through a pooler. The transaction touches no
// table and keeps no snapshot, so it holds up neither vacuum nor changes of schema.
func (s *source) takeTurns(conn *pgx.Conn) error {
	defer s.turnEnds.Store(nil)
	take := fmt.Sprintf(`BEGIN ISOLATION LEVEL READ COMMITTED; SET LOCAL idle_in_transaction_session_timeout = %d;
		SELECT pg_try_advisory_xact_lock(%d)`,
		s.config.Lease.Milliseconds(), xxhash.Sum64String(channel+s.name.Sanitize())>>1)
	for ours, first := false, true; ; first = false {
		statements := take
		switch {
		case ours && s.window.empty():
			statements = "ROLLBACK; " + take // which keeps the transaction young
		case ours:
			statements = "SELECT true"
		}
		asked, was := time.Now(), ours
		results, err := s.execute(conn, statements)
		if err != nil {
			return err
		}
		s.report(leading, nil)

		pause := s.config.Lease / 4
		if ours = string(results[len(results)-1].Rows[0][0]) == "t"; ours {
			s.turnEnds.Store(new(asked.Add(s.config.Lease)))
			s.wakePoll()
		} else {
			s.turnEnds.Store(nil)
			if _, err := s.execute(conn, "ROLLBACK"); err != nil {
				return err
			}
			pause = standbyPause
		}
		if ours && !was && !first {
			s.config.Logger.Info("taking over the outbox", "table", s.name.Sanitize())
		} else if !ours && (was || first) {
			s.config.Logger.Info("another reader has the outbox; standing by", "table", s.name.Sanitize())
		}
		if err := retry.Sleep(s.alive, pause); err != nil {
			return err
		}
	}
}

func (s *source) hasTurn() bool {
	ends := s.turnEnds.Load()
	return ends != nil && time.Now().Before(*ends)
}

// execute uses the simple protocol, which leaves no portal open, and so no snapshot.
func (s *source) execute(conn *pgx.Conn, statements string) ([]*pgconn.Result, error) {
	ctx, cancel := s.bounded(s.alive)
	defer cancel()
	return conn.PgConn().Exec(ctx, statements).ReadAll()
}

// listen wakes Poll when the table's trigger announces rows.
func (s *source) listen(conn *pgx.Conn) error {
	for {
		if _, err := s.execute(conn, "LISTEN "+channel); err != nil {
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
