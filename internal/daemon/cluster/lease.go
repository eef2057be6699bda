package cluster

import (
	"context"
	"errors"
	"fmt"

	"github.com/triggerd/triggerd/internal/sqlstore"
)

// ErrFenced refuses a write under a lease that is no longer in force.
var ErrFenced = errors.New("the write was refused, as this node has lost the lease")

// A Lease makes a node the one owner of something.
type Lease struct {
	member *Member
	name   string
	token  int64
}

// Acquire takes a lease. It returns nil if another live node has it, or its last owner is still in the middle of a
// write. The node must not be alone.
func (m *Member) Acquire(ctx context.Context, name string) (*Lease, error) {
	lease := &Lease{member: m, name: name}
	var taken int64
	err := m.db.Write(ctx, func(script *sqlstore.Script) error {
		script.Add(`INSERT INTO triggerd_leases (name, node, token) VALUES ($1, '', 0) ON CONFLICT DO NOTHING`, name)
		script.Count(&taken, fmt.Sprintf(`UPDATE triggerd_leases SET node = $2, token = token + 1
			WHERE $2 IN (%[1]s) AND name IN (
				SELECT name FROM triggerd_leases WHERE name = $1 AND (node = $2 OR node NOT IN (%[1]s))
				FOR UPDATE SKIP LOCKED)`, liveNodes(m.db)), name, m.id)
		script.Count(&lease.token, `SELECT token FROM triggerd_leases WHERE name = $1`, name)
		return nil
	})
	if err != nil || taken == 0 {
		return nil, sqlstore.Describe("take the lease "+name, err)
	}
	return lease, nil
}

// Release gives up the named lease, if the node holds it. It does nothing while a write under it is still open.
func (m *Member) Release(ctx context.Context, name string) error {
	_, err := m.db.Exec(ctx, `UPDATE triggerd_leases SET node = '' WHERE name IN (
		SELECT name FROM triggerd_leases WHERE name = $1 AND node = $2 FOR UPDATE SKIP LOCKED)`, name, m.id)
	return sqlstore.Describe("give up the lease "+name, err)
}

// Fence is a [sqlstore.Fence]. Once it has passed, nobody can take the lease until the transaction ends, so the next
// owner sees every write that was not refused.
func (l *Lease) Fence(script *sqlstore.Script) error {
	script.Require(fmt.Errorf("%w %s", ErrFenced, l.name), fmt.Sprintf(`SELECT FROM triggerd_leases
		WHERE name = $1 AND token = $2 AND node = $3 AND node IN (%s) FOR SHARE`, liveNodes(l.member.db)),
		l.name, l.token, l.member.id)
	return nil
}
