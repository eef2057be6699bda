package e2e

import (
	"database/sql"
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/triggerd/triggerd/internal/testing/daemontest"
	"github.com/triggerd/triggerd/internal/testing/kafkatest"
	"github.com/triggerd/triggerd/internal/testing/pgtest"
)

func storedParents(t *testing.T, p *daemontest.Project, store string) (count int) {
	t.Helper()
	const query = `SELECT count(*) FROM triggerd_parents`
	if strings.HasPrefix(store, "postgres") {
		return pgtest.Value[int](t, store, query)
	}
	database, err := sql.Open("sqlite", filepath.Join(p.Dir, store))
	must(t, err)
	must(t, database.QueryRowContext(t.Context(), query).Scan(&count))
	must(t, database.Close())
	return count
}

func TestTopicAndParentSurviveParkingRetryReplayAndTry(t *testing.T) {
	t.Parallel()
	onEachStore(t, func(t *testing.T, store string) {
		t.Helper()
		const project = `
store: %q
streams:
  bundles:
    kafka: {brokers: [%q], topics: bundles, dead_letter_topic: dead}
    split: %s
triggers:
  paused: {stream: bundles, emit: '[topic, parent.from, body]'}
  picky: {stream: bundles, when: '%s', emit: '[topic, parent.from, body]'}
`
		cluster := kafkatest.Start(t)
		cluster.CreateTopic("bundles", 1)
		cluster.CreateTopic("dead", 1)
		const single = `{"from":"c","items":5}`
		cluster.Produce("bundles", 0, `{"from":"a","items":[1,"x","y"]}`, `{"from":"b"}`, single)
		p := daemontest.New(t, project, store, cluster.Brokers[0], "body.items", "body > 0")
		p.MustRun("pause", "paused")
		p.MustRun("run", "--drain")
		part := func(trigger, from, body string) string {
			return fmt.Sprintf(`%s ["bundles",%q,%s]`, trigger, from, body)
		}
		want := []string{part("picky", "a", "1")}
		p.WantEvents(want...)
		if dead := cluster.Read("dead", 1); string(dead[0].Value) != single || storedParents(t, p, store) != 1 {
			t.Errorf("the broker's first dead letter is %s, and %d parents are stored", dead[0].Value,
				storedParents(t, p, store))
		}
		if listed := p.MustRun("dead", "list", "--trigger", "picky"); !strings.Contains(listed,
			`"topic":"bundles","parent":"{`) {
			t.Errorf("the dead letters are %s", listed)
		}

		mended := `'!has(body.items) ? [] : type(body.items) == list ? body.items : [body.items]'`
		p.Write("triggerd.yaml", fmt.Sprintf(project, store, cluster.Brokers[0], mended, `body != "y"`))
		p.MustRun("resume", "paused")
		p.MustRun("dead", "retry", "--all")
		p.MustRun("run", "--drain")
		want = append(want, part("picky", "a", `"x"`), part("picky", "c", "5"),
			part("paused", "a", "1"), part("paused", "a", `"x"`), part("paused", "a", `"y"`), part("paused", "c", "5"))
		p.WantEvents(want...)
		if parents := storedParents(t, p, store); parents != 0 {
			t.Errorf("%d parents have outlived their parts", parents)
		}
		p.Run("replay", "paused", "--from", "start").Want(t, 0, "0 new events, 4 already stored")

		daemon := p.Start("run")
		daemon.AwaitGet("/v1/status", 200, `"empty_splits":1`, `"state":"active"`)
		for request, phrases := range map[string][]string{
			`"topic":"t","body":"{\"from\":\"d\",\"items\":[\"y\",7]}"`: {`"parts":2`, `["t","d",7]`, `part 0: when:`},
			`"body":"8","parent":"{\"from\":\"e\"}"`:                    {`["","e",8]`},
			`"body":"{}"`:                                               {`"parts":0`, `"fired":0`, "into no parts"},
		} {
			_, answer := daemon.Ask("POST", "/v1/try", `{"trigger":"picky",`+request+"}", "Content-Type: application/json")
			for _, phrase := range phrases {
				if !strings.Contains(answer, phrase) {
					t.Errorf("trying %s gives %s, want %s", request, answer, phrase)
				}
			}
		}
	})
}
