package e2e

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/google/go-cmp/cmp"
	"github.com/jackc/pgx/v5"

	"github.com/triggerd/triggerd/internal/testing/airflowtest"
	"github.com/triggerd/triggerd/internal/testing/daemontest"
	"github.com/triggerd/triggerd/internal/testing/kafkatest"
	"github.com/triggerd/triggerd/internal/testing/pgtest"
	"github.com/triggerd/triggerd/internal/testing/redistest"
	"github.com/triggerd/triggerd/internal/testing/sinktest"
	"github.com/triggerd/triggerd/producer/outbox"
)

func destinationDatabase(t *testing.T) (url string, conn *pgx.Conn) {
	t.Helper()
	url = pgtest.Database(t)
	conn, err := pgx.Connect(t.Context(), url)
	sinktest.Must(t, err)
	t.Cleanup(func() { _ = conn.Close(context.Background()) })
	return url, conn
}

func TestTheOutboxPublisherExample(t *testing.T) {
	t.Parallel()
	url, app := destinationDatabase(t)
	server := redistest.Start(t, redistest.Options{Durable: true})
	example, err := os.ReadFile("../../../examples/publish-an-outbox/triggerd.yaml")
	sinktest.Must(t, err)
	p := daemontest.New(t, "%s", example)
	p.Env = append(p.Env, "APP_DATABASE="+url, "REDIS_URL="+server.URL)
	_, err = app.Exec(t.Context(), outbox.DefaultTable.Schema())
	sinktest.Must(t, err)

	published := map[string][]string{} // by key
	publish := func(from, to int) {
		rows, _ := app.Query(t.Context(), `INSERT INTO triggerd_outbox (event_type, event_key, payload)
			SELECT 'UserCreated', 'user-' || n % 5, ('{"n":' || n || '}')::json FROM generate_series($1::int, $2::int) n
			RETURNING event_key, concat_ws(' ', event_uuid, event_type, payload)`, from, to)
		var key, entry string
		_, err := pgx.ForEachRow(rows, []any{&key, &entry}, func() error {
			published[key] = append(published[key], entry)
			return nil
		})
		sinktest.Must(t, err)
	}

	// The first daemon is killed as soon as it has written, most likely before it has saved its cursor.
	publish(1, 2000)
	daemon := p.Start("run")
	daemon.Await("a first entry", func() bool { return server.Do("XLEN", "events") != int64(0) })
	daemon.Signal(os.Kill)
	daemon.Wait()

	server.Kill()
	publish(2001, 3000)
	daemon = p.Start("run")
	daemon.Await("the outbox to empty without Redis", func() (empty bool) {
		sinktest.Must(t, app.QueryRow(t.Context(), "SELECT count(*) = 0 FROM triggerd_outbox").Scan(&empty))
		return empty
	})
	daemon.AwaitLog("unavailable")
	server.Restart()
	daemon.Stop()
	p.MustRun("run", "--drain")

	entries, err := server.Client.XRange(t.Context(), "events", "-", "+").Result()
	sinktest.Must(t, err)
	arrived := map[string][]string{}
	for _, entry := range entries {
		v := entry.Values
		key := fmt.Sprint(v["event_key"])
		arrived[key] = append(arrived[key], fmt.Sprintf("%s %s %s", v["event_uuid"], v["event_type"], v["payload"]))
	}
	if diff := cmp.Diff(published, arrived); diff != "" {
		t.Errorf("-published +arrived:\n%.3000s", diff)
	}
}

// MongoDB has no emulator, so its keys are tested in its own package.
func TestEachDestinationIsConfigured(t *testing.T) {
	t.Parallel()
	redis, cluster, airflow := redistest.Start(t, redistest.Options{}), kafkatest.Start(t), airflowtest.Start(t)
	url, postgres := destinationDatabase(t)
	cluster.CreateTopic("fired", 1)
	airflow.With(func(s *airflowtest.State) { s.DAGs["report"] = airflowtest.DAG{} })
	var mu sync.Mutex
	got := map[string]string{}
	hook := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, _ := io.ReadAll(r.Body)
		mu.Lock()
		defer mu.Unlock()
		got["webhook"] += fmt.Sprintf("%s %s %.3s %s", r.Header.Get("X-Key"), r.Header.Get("Ce-Type"),
			r.Header.Get("Webhook-Signature"), body)
		w.WriteHeader(http.StatusConflict)
	}))
	defer hook.Close()

	p := daemontest.New(t, `
streams: {s: {file: {path: in.jsonl}}}
triggers: {t: {stream: s, to: [hook, log, bus, table, cache, dag]}}
sinks:
  hook:
    webhook:
      url: %q
      headers: {X-Key: from the file}
      body: '[event.data.order]'
      signing_secrets: whsec_%s
      cloudevents: {mode: binary, type: order}
      delivered_on: 409
  log: {file: {path: out/events.jsonl}}
  bus: {kafka: {brokers: %q, topic: fired, key: event.data.order, value: event.data}}
  table: {postgres: {url: %q, table: own}}
  cache: {redis: {url: %q, key_prefix: "order:", key: event.data.order, value: event.trigger, ttl: 1h}}
  dag: {airflow: {url: "http://%s", username: %s, password: %q, dag: report, data: event.data}}
`, hook.URL, strings.Repeat("A", 32), cluster.Brokers[0], url, redis.URL,
		airflow.Addr+airflowtest.Prefix, airflowtest.Username, airflowtest.Password)
	p.Env = append(p.Env, "TRIGGERD_SINKS__HOOK__WEBHOOK__HEADERS__X_KEY=overridden")
	p.Write("in.jsonl", `{"order":17}`+"\n")
	p.MustRun("run", "--drain")

	mu.Lock()
	defer mu.Unlock()
	lines, err := os.ReadFile(filepath.Join(p.Dir, "out", "events.jsonl"))
	sinktest.Must(t, err)
	var row string
	sinktest.Must(t, postgres.QueryRow(t.Context(), "SELECT id || ' ' || data FROM own").Scan(&row))
	record := cluster.Read("fired", 1)[0]
	got["file"], got["postgres"] = string(lines), row
	got["kafka"] = fmt.Sprintf("%s %s", record.Key, record.Value)
	got["redis"] = fmt.Sprint(redis.Do("GET", "order:17"), " ", redis.Do("TTL", "order:17").(int64) > 0)
	airflow.With(func(s *airflowtest.State) { got["airflow"] = fmt.Sprintf("%s", s.Runs) })

	id := p.Rows("events")[0].ID
	if diff := cmp.Diff(map[string]string{
		"webhook": "overridden order v1, [17]", "file": p.MustRun("events"), "kafka": `17 {"order":17}`,
		"postgres": id + ` {"order": 17}`, "redis": "t true",
		"airflow": "[{report triggerd__" + id + ` {"order":17} null}]`,
	}, got); diff != "" {
		t.Error(diff)
	}
}
