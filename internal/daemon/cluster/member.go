package cluster

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"encoding/json"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/triggerd/triggerd/internal/chans"
	"github.com/triggerd/triggerd/internal/sqlstore"
	"github.com/triggerd/triggerd/persist"
)

// ErrLapsed reports that a node was silent for too long. Its leases may have new owners, and it must join again.
var ErrLapsed = errors.New("this node was silent for longer than its lease")

// A Member is one life of one node. It is safe for concurrent use, and owns no goroutine.
type Member struct {
	db      *sqlstore.Database
	id      string
	lease   time.Duration
	session int64

	mu     chans.Mutex // held for the length of a call on conn
	conn   *sql.Conn   // its own, so that a busy pool cannot keep it from renewing; nil while there is none
	locked bool        // conn holds the session's advisory lock
	pooled bool        // conn goes through a pooler
}

// Join adds a node whose ID begins with name. It is live for the length of a lease.
func Join(
	ctx context.Context, store persist.Store, name string, lease time.Duration, report NodeReport,
) (*Member, error) {
	m := &Member{db: sqlstore.DatabaseOf(store), lease: lease, session: rand.Int64(), mu: chans.NewMutex()}
	m.id = fmt.Sprintf("%s-%06x", name, m.session&0xffffff)
	err := m.withConn(ctx, func(conn sqlstore.Conn) error {
		if !m.db.Shared {
			if err := reapAll(sqlstore.ExecIn(ctx, conn)); err != nil {
				return err
			}
		}
		_, err := conn.ExecContext(ctx, fmt.Sprintf(`INSERT INTO triggerd_nodes (id, renewed_at, expires_at, session, report)
			VALUES ($1, %[1]s, %[1]s + $2, $3, $4)`, m.db.Now), m.id, lease.Microseconds(), m.shownSession(),
			encode(report))
		return err
	})
	if err != nil {
		return nil, sqlstore.Describe("join the cluster", err)
	}
	return m, nil
}

func encode(report NodeReport) []byte {
	text, _ := json.Marshal(report) // it holds only text, finite numbers and the present time
	return text
}

// ID names the node.
func (m *Member) ID() string { return m.id }

// Alone reports that no other node can use the store.
func (m *Member) Alone() bool { return !m.db.Shared }

// Period is how often a node that is not alone should renew itself.
func (m *Member) Period() time.Duration { return min(m.lease/4, 500*time.Millisecond) }

// Renew keeps the node live for the length of a lease from the start of the call, or returns [ErrLapsed]. A node that
// is alone never lapses.
func (m *Member) Renew(ctx context.Context, report NodeReport) error {
	statement := fmt.Sprintf(`UPDATE triggerd_nodes
		SET renewed_at = %[1]s, expires_at = %[1]s + $2, report = $3, session = $4 WHERE id = $1`, m.db.Now)
	if m.db.Shared {
		statement += ` AND expires_at > ` + m.db.Now
	}
	return m.withConn(ctx, func(conn sqlstore.Conn) error {
		exec := sqlstore.ExecIn(ctx, conn)
		changed, err := exec(statement, m.id, m.lease.Microseconds(), encode(report), m.shownSession())
		if err == nil && changed == 0 && m.db.Shared {
			return ErrLapsed
		}
		return sqlstore.Describe("renew this node's lease", err)
	})
}

// Look clears away the nodes that have died, and reads the view. Call it after Renew.
func (m *Member) Look(ctx context.Context) (view View, err error) {
	if !m.db.Shared {
		return look(ctx, m.db, m.db.Reads)
	}
	err = m.withConn(ctx, func(conn sqlstore.Conn) error {
		if _, err := conn.ExecContext(ctx, fmt.Sprintf(reapShared, m.db.Now)); err != nil {
			return sqlstore.Describe("list the nodes", err)
		}
		view, err = look(ctx, m.db, conn)
		return err
	})
	return view, err
}

// Leave ends the node's life and its leases. If it fails, they end when they expire.
func (m *Member) Leave(ctx context.Context) error {
	err := m.withConn(ctx, func(conn sqlstore.Conn) error {
		_, err := conn.ExecContext(ctx, `DELETE FROM triggerd_nodes WHERE id = $1`, m.id)
		return err
	})
	if m.mu.Lock(ctx) == nil {
		m.disconnect()
		m.mu.Unlock()
	}
	return sqlstore.Describe("leave the cluster", err)
}

// withConn runs work on the member's own connection. On a shared database each statement commits by itself, so a node
// that freezes in the middle holds no row lock that could keep another from taking over.
func (m *Member) withConn(ctx context.Context, work func(sqlstore.Conn) error) (err error) {
	if !m.db.Shared {
		return m.db.Transact(ctx, func(tx *sql.Tx) error { return work(tx) })
	}
	if err := m.mu.Lock(ctx); err != nil {
		return err
	}
	defer m.mu.Unlock()
	if m.conn == nil {
		if err := m.connect(ctx); err != nil {
			return err
		}
	}
	if !m.locked && !m.pooled { // an earlier session may hold it for a while yet
		err = m.conn.QueryRowContext(ctx, `SELECT pg_try_advisory_lock($1)`, m.session).Scan(&m.locked)
	}
	if err == nil {
		err = work(m.conn)
	}
	if err != nil {
		m.disconnect()
	}
	return err
}

func (m *Member) connect(ctx context.Context) (err error) {
	if m.conn, err = m.db.Handlers.Conn(ctx); err != nil {
		return err
	}
	return m.conn.Raw(func(raw any) error {
		conn, ok := raw.(interface{ Pooled() bool })
		m.pooled = ok && conn.Pooled()
		return nil
	})
}

// shownSession is the lock by which others can tell that the node is connected, or zero if there is none. A pooler
// would leave the lock in a session that it lends to other clients, and ends when it likes.
func (m *Member) shownSession() int64 {
	if m.pooled {
		return 0
	}
	return m.session
}

func (m *Member) disconnect() {
	if m.conn != nil {
		_ = m.conn.Raw(func(any) error { return driver.ErrBadConn }) // which closes it, where Close would pool it
		m.conn, m.locked = nil, false
	}
}
