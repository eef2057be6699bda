package history

import (
	"context"
	"database/sql"
	"encoding/json"
	"time"

	"github.com/triggerd/triggerd/internal/sqlstore"
)

// Load adds the stored samples that are older than this node's own.
func (h *History) Load(ctx context.Context, db *sqlstore.Database) error {
	samples, err := sqlstore.Collect(ctx, db.Reads, func(rows *sql.Rows, sample *Sample) error {
		var text sql.RawBytes
		if err := rows.Scan(&text); err != nil {
			return err
		}
		return json.Unmarshal(text, sample)
	}, `SELECT sample FROM triggerd_samples WHERE taken_at > $1 ORDER BY taken_at`, time.Now().Add(-span).UnixMicro())
	if err != nil {
		return sqlstore.Describe("read the charts", err)
	}
	h.prepend(samples)
	return nil
}

// Save stores the samples that are newer than the store's, and deletes those that have expired.
func (h *History) Save(ctx context.Context, db *sqlstore.Database) error {
	samples := h.Samples()
	if len(samples) == 0 {
		return nil
	}
	newest := samples[len(samples)-1].Time
	from, to := newest.Add(-span).UnixMicro(), newest.Add(time.Minute).UnixMicro()
	var last int64
	err := db.Reads.QueryRowContext(ctx, `SELECT coalesce(max(taken_at), 0) FROM triggerd_samples WHERE taken_at <= $1`,
		to).Scan(&last)
	if err != nil {
		return sqlstore.Describe("save the charts", err)
	}
	var rows [][]any
	for _, sample := range samples {
		if sample.Time.UnixMicro() > last {
			text, _ := json.Marshal(sample) // it holds only text, finite numbers and the present time
			rows = append(rows, []any{sample.Time.UnixMicro(), text})
		}
	}
	return sqlstore.Describe("save the charts", db.Write(ctx, func(script *sqlstore.Script) error {
		script.Add(`DELETE FROM triggerd_samples WHERE taken_at < $1 OR taken_at > $2`, from, to)
		for given, args := range sqlstore.Values(rows) {
			script.Add(`INSERT INTO triggerd_samples (taken_at, sample) SELECT * FROM `+given+`
				WHERE true ON CONFLICT DO NOTHING`, args...)
		}
		return nil
	}))
}
