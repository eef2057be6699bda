// Package cluster lets daemons that share a store know of one another, and gives what needs one owner to one of them.
//
// A node is live until a time on the database's clock, which it keeps putting off. A lease is in force while its node
// is live, and every write that is made under it checks that. There is no leader: each node works out the same division
// from the same rows. A SQLite store has one node, which owns everything without a lease.
package cluster

import (
	"context"
	"database/sql"
	"encoding/json"
	"fmt"
	"time"

	"github.com/triggerd/triggerd/internal/daemon/report"
	"github.com/triggerd/triggerd/internal/sqlstore"
	"github.com/triggerd/triggerd/persist"
)

// A NodeReport is what a node says of itself, in its row of the store. During an upgrade, nodes of different releases
// read one another's, so no field's JSON may change.
type NodeReport struct {
	Version string    `json:"version"`
	Started time.Time `json:"started"`
	Address string    `json:"address,omitempty"`
	// Applied is the revision of the settings that the node runs, and Unfit the stored triggers that it cannot.
	Applied persist.Revision `json:"applied"`
	Unfit   []string         `json:"unfit"`
	// Wants lists the leases that the node could hold, and Leases those that it runs under.
	Wants  []string `json:"wants"`
	Leases []string `json:"leases,omitempty"`
	// TriggerSets has a digest of the triggers that the node's file gives each stream.
	TriggerSets map[string]string `json:"trigger_sets"`

	Streams []report.Stream `json:"streams"`
	Sinks   []report.Sink   `json:"sinks"`
	Tasks   report.Tasks    `json:"tasks"`
	// Triggers has some of those that are restarting or stalled on the node, by name.
	Triggers map[string]TriggerTrouble `json:"triggers,omitempty"`
	// Problems and Warnings are about the node itself, such as a reload that failed or a step of its clock.
	Problems []report.Problem `json:"problems,omitempty"`
	Warnings []report.Problem `json:"warnings,omitempty"`
}

// TriggerTrouble is the state of a trigger on one node, and the reason for it.
type TriggerTrouble struct {
	State  report.State `json:"state"`
	Reason string       `json:"reason"`
}

// A Node is a live daemon.
type Node struct {
	NodeReport
	ID string
	// Silent is how long ago it last renewed itself.
	Silent time.Duration
}

// A View is the cluster at one moment.
type View struct {
	// Nodes are in order of ID.
	Nodes []Node
	// Owners has the node of each lease that is in force.
	Owners map[string]string
	// Read is when that moment was, by this process's clock.
	Read time.Time
}

// Look reads the view. It changes nothing, and needs no membership.
func Look(ctx context.Context, store persist.Store) (View, error) {
	db := sqlstore.DatabaseOf(store)
	return look(ctx, db, db.Reads)
}

func look(ctx context.Context, db *sqlstore.Database, q sqlstore.Querier) (view View, err error) {
	view.Owners, view.Read = map[string]string{}, time.Now()
	// The leases are read before the nodes. Otherwise a node that joined in between could own a lease in the view
	// without being in it.
	if db.Shared {
		_, err = sqlstore.Collect(ctx, q, func(rows *sql.Rows, name *string) error {
			var node string
			err := rows.Scan(name, &node)
			view.Owners[*name] = node
			return err
		}, `SELECT name, node FROM triggerd_leases WHERE node IN (`+liveNodes(db)+`)`)
	}
	if err == nil {
		view.Nodes, err = sqlstore.Collect(ctx, q, scanNode, fmt.Sprintf(
			`SELECT id, %[1]s - renewed_at, report FROM triggerd_nodes WHERE expires_at > %[1]s ORDER BY id`, db.Now))
	}
	return view, sqlstore.Describe("list the nodes", err)
}

func liveNodes(db *sqlstore.Database) string {
	return `SELECT id FROM triggerd_nodes WHERE expires_at > ` + db.Now
}

func scanNode(rows *sql.Rows, node *Node) error {
	var micros int64
	var encoded []byte
	if err := rows.Scan(&node.ID, &micros, &encoded); err != nil {
		return err
	}
	node.Silent = max(time.Duration(micros)*time.Microsecond, 0)
	return json.Unmarshal(encoded, &node.NodeReport)
}

// Behind names the nodes that do not run a revision of the settings yet.
func (v View) Behind(revision persist.Revision) (ids []string) {
	for i := range v.Nodes {
		if v.Nodes[i].Applied < revision {
			ids = append(ids, v.Nodes[i].ID)
		}
	}
	return ids
}
