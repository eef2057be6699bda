package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"

	"github.com/jackc/pgx/v5"
)

// bentoConfig has one mapping, which reads each field once and lists the matches. Each match becomes a row with the
// columns of triggerd's events, and offsets are committed only once the rows are. Smaller batches, fewer threads and
// fewer inserts in flight are all slower.
const bentoConfig = `http: {enabled: false}
logger: {level: warn}
metrics: {none: {}}
input:
  kafka_franz:
    seed_brokers: [%[1]q]
    topics: [%[2]s]
    consumer_group: %[3]s
    commit_period: 100ms
    checkpoint_limit: 20000
    batching: {count: %[7]d, period: 100ms}
pipeline:
  threads: %[4]d
  processors:
    - mapping: |
        let type = this.type
        let tenant = this.tenant
        let amount = this.amount
        meta data = content()
        root = [
%[5]s        ]
    - unarchive: {format: json_array}
output:
  sql_insert:
    driver: postgres
    dsn: %[6]q
    table: events
    columns: [id, trigger_name, message_id, message_key, data]
    suffix: ON CONFLICT DO NOTHING
    max_in_flight: 16
    args_mapping: |
      let message = @kafka_partition.string() + "/" + @kafka_offset.string()
      root = [$message + "/" + this, this, $message, @kafka_key, @data]
`

const bentoTable = `CREATE TABLE events (cursor bigserial PRIMARY KEY, fired_at timestamptz NOT NULL DEFAULT now(),
	id bytea NOT NULL UNIQUE, stream text NOT NULL DEFAULT 'orders', trigger_name text NOT NULL, message_id bytea NOT NULL,
	message_key bytea, data bytea)`

// A bento is the Bento binary that the user has named, doing a workload's job from Kafka to PostgreSQL.
type bento struct{ workload workload }

func (b bento) String() string { return fmt.Sprintf("Bento on PostgreSQL (%s)", b.workload) }

func (b bento) run(ctx context.Context, l *lab, dir string) (_ sample, err error) {
	broker, err := l.broker(b.workload)
	if err != nil {
		return sample{}, err
	}
	url, err := l.database(ctx)
	if err != nil {
		return sample{}, err
	}
	conn, err := pgx.Connect(ctx, url)
	if err != nil {
		return sample{}, err
	}
	defer func() { err = errors.Join(err, conn.Close(ctx)) }()
	if _, err := conn.Exec(ctx, bentoTable); err != nil {
		return sample{}, err
	}

	var matches strings.Builder
	for k := range b.workload.Triggers {
		fmt.Fprintf(&matches, `          if $tenant == "t%d" && $type == "order.created" && $amount > 10 { %q },`+"\n",
			k, triggerName(k))
	}
	group, path := filepath.Base(dir), filepath.Join(dir, "bento.yaml")
	batch := max(2500/b.workload.Triggers, 500) // with many triggers the mapping is the limit, and commits would be rare
	config := fmt.Appendf(nil, bentoConfig, broker.address, topic, group, 2*runtime.NumCPU(), &matches, url, batch)
	if err := os.WriteFile(path, config, 0o600); err != nil {
		return sample{}, err
	}

	// It has no drain, so it is stopped once it has committed everything.
	cmd, committed := exec.CommandContext(ctx, l.peers["bento"], "-c", path), broker.committed(group)
	cmd.Env = append(os.Environ(), "GOGC=400")
	s, err := observe(ctx, cmd, dir, b.workload.Messages, func(ctx context.Context) (int, error) {
		count, err := committed(ctx)
		if count >= b.workload.Messages {
			err = cmd.Process.Signal(syscall.SIGTERM)
		}
		return count, err
	})
	if err != nil {
		return sample{}, err
	}
	var stored int
	err = conn.QueryRow(ctx, "SELECT count(*) FROM events").Scan(&stored)
	if err != nil || stored != b.workload.events() {
		return sample{}, errors.Join(err, fmt.Errorf("stored %d rows, want %d", stored, b.workload.events()))
	}
	return s, nil
}
