package e2e

import (
	"compress/gzip"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/triggerd/triggerd/internal/testing/daemontest"
	"github.com/triggerd/triggerd/internal/testing/pgtest"
)

const samples = "../../../testdata/stores"

func readFile(t *testing.T, path ...string) string {
	t.Helper()
	text, err := os.ReadFile(filepath.Join(path...))
	must(t, err)
	return string(text)
}

func TestEveryRecordedStoreOpensWhole(t *testing.T) {
	t.Parallel()
	formats, err := filepath.Glob(filepath.Join(samples, "format-*"))
	must(t, err)
	if len(formats) == 0 {
		t.Fatal("there are no samples")
	}
	for _, sample := range formats {
		for _, kind := range []string{"sqlite", "postgres"} {
			t.Run(filepath.Base(sample)+"/"+kind, func(t *testing.T) {
				t.Parallel()
				p := sampleJob(t)
				if kind == "sqlite" {
					restoreSQLite(t, p, sample)
				} else {
					restorePostgres(t, p, sample)
				}
				carryOn(t, p, filepath.Join(sample, kind))
			})
		}
	}
}

// sampleJob is the project that the samples were recorded from.
func sampleJob(t *testing.T) *daemontest.Project {
	t.Helper()
	p := daemontest.New(t, "")
	must(t, os.Remove(filepath.Join(p.Dir, "triggerd.yaml")))
	must(t, os.CopyFS(p.Dir, os.DirFS(filepath.Join(samples, "job"))))
	return p
}

func restoreSQLite(t *testing.T, p *daemontest.Project, sample string) {
	t.Helper()
	compressed, err := gzip.NewReader(strings.NewReader(readFile(t, sample, "sqlite.db.gz")))
	must(t, err)
	store, err := io.ReadAll(compressed)
	must(t, err)
	p.Write("triggerd.db", string(store))
}

func restorePostgres(t *testing.T, p *daemontest.Project, sample string) (url string) {
	t.Helper()
	url = pgtest.Database(t)
	database, err := pgx.Connect(t.Context(), url)
	must(t, err)
	_, err = database.Exec(t.Context(), readFile(t, sample, "postgres.sql"))
	must(t, err)
	must(t, database.Close(t.Context()))
	p.Env = append(p.Env, "TRIGGERD_STORE="+url)
	return url
}

// carryOn takes the job up where the sample left it, which needs every part of the store.
func carryOn(t *testing.T, p *daemontest.Project, listings string) {
	t.Helper()
	// The timer is due a minute after the recording. The file's position is kept, so nothing is read.
	p.Run("run", "--drain").Want(t, 0, `"messages":0,"events":1,"dead_letters":0`)
	for command, recorded := range map[string]string{"events": ".events.jsonl", "dead list": ".dead.jsonl"} {
		if got, want := p.MustRun(strings.Fields(command)...), readFile(t, listings+recorded); !strings.HasPrefix(got, want) {
			t.Errorf("%s prints\n%s\nand the sample had\n%s", command, got, want)
		}
	}

	p.MustRun("resume", "resting")
	p.MustRun("resume", "--sink", "late")
	p.Append("orders.jsonl", `{"id":4,"tenant":"acme","amount":400}`+"\n")
	p.MustRun("run", "--drain")
	// The same messages under the same IDs, which must fire nothing again.
	p.Run("replay", "big", "--from", "start").Want(t, 0, "0 new events, 3 already stored, 0 new dead letters")

	quiet := p.Rows("events", "--trigger", "quiet")
	if len(quiet) != 1 || quiet[0].Key != "acme" {
		t.Fatalf("the timer fired %+v", quiet)
	}
	p.WantEvents("big 1", "big 3", "big 4", "stored 3", "stored 4", "resting 1", "resting 2", "resting 3", "resting 4",
		`batch {"count":4,"items":[1,2,3,4]}`, "quiet "+string(quiet[0].Data))
	for sink, want := range map[string]int{"early": 1, "late": 3} {
		if got := strings.Count(readFile(t, p.Dir, sink+".jsonl"), "\n"); got != want {
			t.Errorf("sink %s got %d events, want %d", sink, got, want)
		}
	}
}
