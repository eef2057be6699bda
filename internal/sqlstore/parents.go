package sqlstore

import (
	"fmt"
	"hash/crc32"
	"strings"

	"github.com/triggerd/triggerd/persist"
)

// A message that was split is stored once, however many of its parts are parked or are dead letters, and is deleted
// with the last of those. Every change to it is made under the append lock, so no part can lose its parent to a race.

// KeepsParts implements [persist.PartKeeper].
func (Store) KeepsParts() {}

// parentID is part of the store format. It is nil for a row that is no part. The content counts, because two messages
// may share an identity.
func parentID(stream, partID string, parent []byte) []byte {
	if parent == nil {
		return nil
	}
	_, whole, _ := strings.Cut(partID, "/")
	id := persist.EventID(stream, whole, fmt.Sprintf("%08x", crc32.ChecksumIEEE(parent)), len(parent))
	return id[:]
}

// insertParents stores the parents of the batch's rows that were new.
func insertParents(script *Script, batch persist.Batch) {
	var parents map[string][]byte
	add := func(cursor persist.Cursor, stream, partID string, parent []byte) {
		if cursor == 0 || parent == nil {
			return
		}
		if parents == nil {
			parents = map[string][]byte{}
		}
		parents[string(parentID(stream, partID, parent))] = parent
	}
	for i := range batch.DeadLetters {
		d := &batch.DeadLetters[i]
		add(d.Cursor, d.Stream, d.MessageID, d.Parent)
	}
	for i := range batch.Parked {
		p := &batch.Parked[i]
		add(p.Cursor, p.Stream, p.MessageID, p.Parent)
	}

	var rows [][]any
	for id, body := range parents {
		rows = append(rows, []any{[]byte(id), body})
	}
	for given, args := range Values(rows) {
		script.Add(`INSERT INTO triggerd_parents (id, body) SELECT * FROM `+given+` WHERE true ON CONFLICT DO NOTHING`,
			args...)
	}
}

// deleteParents returns a statement that deletes the parents which only some rows of a table have. It must come before
// the deletion of those rows. otherRows is the opposite of the condition rows.
func deleteParents(table, otherTable, rows, otherRows string) string {
	return `DELETE FROM triggerd_parents
		WHERE id IN (SELECT parent FROM ` + table + ` WHERE parent IS NOT NULL AND ` + rows + `)
		AND NOT EXISTS (SELECT 1 FROM ` + table + ` WHERE parent = triggerd_parents.id AND ` + otherRows + `)
		AND NOT EXISTS (SELECT 1 FROM ` + otherTable + ` WHERE parent = triggerd_parents.id)`
}

// lockAppends waits for the appends under way, and holds off others until the transaction ends.
func lockAppends(script *Script) {
	script.Add(`UPDATE triggerd_counters SET last_parked = last_parked`)
}
