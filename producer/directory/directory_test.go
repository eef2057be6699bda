package directory_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/goleak"

	"github.com/triggerd/triggerd/internal/testing/readertest"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/directory"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const day = 24 * time.Hour

var must, wantError = readertest.Must, readertest.WantError

type checkpoint struct {
	value []byte
	err   error
}

func (c *checkpoint) LoadCheckpoint(context.Context, string) ([]byte, error) { return c.value, c.err }

func (c *checkpoint) SaveCheckpoint(_ context.Context, _ string, value []byte) error {
	if c.err == nil {
		c.value = value
	}
	return c.err
}

// A rig is a real folder and a source on it, on virtual time.
type rig struct {
	*readertest.Reader
	t      *testing.T
	config directory.Config
	store  *checkpoint
}

func run(t *testing.T, name string, test func(*rig)) {
	t.Helper()
	t.Run(name, func(t *testing.T) {
		synctest.Test(t, func(t *testing.T) {
			r := &rig{t: t, store: new(checkpoint)}
			r.config = directory.Config{
				Path: filepath.Join(t.TempDir(), "in"), Checkpoints: r.store, Logger: slog.New(slog.DiscardHandler),
			}
			must(t, os.Mkdir(r.config.Path, 0o700))
			test(r)
		})
	})
}

func (r *rig) path(name string) string { return filepath.Join(r.config.Path, name) }

func (r *rig) write(name, content string) {
	r.t.Helper()
	must(r.t, os.MkdirAll(filepath.Dir(r.path(name)), 0o700))
	must(r.t, os.WriteFile(r.path(name), []byte(content), 0o600))
	must(r.t, os.Chtimes(r.path(name), time.Time{}, time.Now()))
}

// start abandons any earlier source, as a crash would.
func (r *rig) start() { r.Reader = readertest.Open(r.t, directory.Opener(r.config)) }

// expect checks the keys of all that comes until the folder has been quiet for five seconds.
func (r *rig) expect(want ...string) []*producer.Message {
	r.t.Helper()
	for before := -1; before < len(r.Waiting); r.PollFor(5 * time.Second) {
		before = len(r.Waiting)
	}
	messages := r.Take(len(r.Waiting))
	var got []string
	for _, m := range messages {
		got = append(got, string(m.Key))
	}
	if !slices.Equal(got, want) {
		r.t.Fatalf("got %q, want %q", got, want)
	}
	return messages
}

func (r *rig) caughtUpTo() time.Time {
	r.t.Helper()
	backlog, err := r.Backlog()
	must(r.t, err)
	return backlog.CaughtUpTo
}

func TestScanning(t *testing.T) {
	run(t, "each new or changed file comes once, oldest first", func(r *rig) {
		r.write("b", "12")
		time.Sleep(time.Second)
		r.write("a", "1")
		r.start()
		first := r.expect("b", "a")[0]
		path, _ := json.Marshal(r.path("b"))
		readertest.WantBodies(r.t, []*producer.Message{first},
			`{"path":`+string(path)+`,"relative_path":"b","name":"b","size":2,"modified":"2000-01-01T00:00:00Z"}`)
		r.write("b", "34")
		if again := r.expect("b")[0]; first.ID != "b~2@946684800.000000000" || again.ID == first.ID {
			r.t.Errorf("the IDs are %s and %s", first.ID, again.ID)
		}
		must(r.t, os.Chmod(r.path("a"), 0o400))
		must(r.t, os.Rename(r.path("b"), r.path("c")))
		r.expect("c")
		r.AwaitBacklog(0, true)
	})
	run(t, "a file that is being written waits, and holds up no other", func(r *rig) {
		r.write("done", "")
		r.start()
		for content := "x"; len(content) < 20; content += "x" {
			r.write("growing", content)
			for until := time.Now().Add(time.Second); time.Now().Before(until); {
				r.PollFor(time.Until(until))
			}
		}
		r.AwaitBacklog(1, true)
		if behind := time.Since(r.caughtUpTo()); behind > 3*time.Second || len(r.Waiting) != 1 {
			r.t.Errorf("it is %v behind, and yielded %d files", behind, len(r.Waiting))
		}
		r.expect("done", "growing")
	})
	run(t, "it has not caught up with files that are settling or unpolled", func(r *rig) {
		for i := range 1500 {
			r.write(fmt.Sprint(i), "")
		}
		r.start()
		r.WantNothing(time.Second)
		r.AwaitBacklog(1500, false)
		r.Take(1024)
		r.AwaitBacklog(476, false)
		r.Take(476)
		r.AwaitBacklog(0, true)

		written := time.Now()
		r.write("late", "")
		r.WantNothing(2 * time.Second)
		time.Sleep(time.Hour)
		if r.caughtUpTo().After(written) {
			r.t.Errorf("it has caught up to %v", r.caughtUpTo())
		}
	})
	run(t, "a name that JSON cannot hold is a defect", func(r *rig) {
		if os.WriteFile(r.path("caf\xe9"), nil, 0o600) != nil {
			r.t.Skip("the file system refuses the name")
		}
		r.start()
		wantError(r.t, r.expect("caf\xe9")[0].Defect, `caf\xe9`, "not UTF-8")
	})
	run(t, "a folder that goes away shows, and fires nothing when it returns", func(r *rig) {
		r.write("a", "")
		r.start()
		r.expect("a")
		must(r.t, os.Rename(r.config.Path, r.config.Path+".away"))
		r.expect()
		r.AwaitUnhealthy(r.config.Path)
		must(r.t, os.Mkdir(r.config.Path, 0o700))
		r.expect()
		must(r.t, errors.Join(os.Remove(r.config.Path), os.Rename(r.config.Path+".away", r.config.Path)))
		r.expect()
		r.AwaitBacklog(0, true)
	})
}

func TestSelection(t *testing.T) {
	for name, c := range map[string]struct {
		config directory.Config
		want   []string
	}{
		"default": {directory.Config{}, []string{"a.csv", "b é.tsv", "c.part", "link.csv"}},
		"hidden":  {directory.Config{Hidden: true, Glob: []string{".*"}}, []string{".h.csv"}},
		"by name": {
			directory.Config{Recursive: true, Glob: []string{"[ade].csv"}},
			[]string{"a.csv", "x/d.csv", "x/y/e.csv"},
		},
		"by path": {
			directory.Config{Recursive: true, Glob: []string{"*/y/**/*.csv", "*.{tsv,no}"}},
			[]string{"b é.tsv", "x/y/e.csv"},
		},
		"excluding": {
			directory.Config{Recursive: true, Exclude: []string{"y", "*.part", "[bl]*"}},
			[]string{"a.csv", "x/d.csv"},
		},
	} {
		run(t, name, func(r *rig) {
			for _, name := range []string{"a.csv", "b é.tsv", "c.part", ".h.csv", ".git/a.csv", "x/d.csv", "x/y/e.csv"} {
				r.write(name, "")
			}
			for link, target := range map[string]string{"link.csv": "a.csv", "broken": "no", "up": ".", "loop": "loop"} {
				must(r.t, os.Symlink(target, r.path(link)))
			}
			c.config.Path = r.config.Path
			r.config = c.config
			r.start()
			r.expect(c.want...)
			r.AwaitBacklog(0, true)
		})
	}
}

func TestRestarts(t *testing.T) {
	crash := func(*rig) {}
	stop := func(r *rig) { must(r.t, r.Close()) }
	liveOn := func(r *rig) { r.WantNothing(2 * time.Minute) }
	for name, c := range map[string]struct {
		end      func(*rig)
		down     time.Duration
		repeated bool
	}{
		"a crash is made good at once":                  {crash, 0, true},
		"a crash is made good after any stop":           {crash, 30 * day, true},
		"a clean stop is doubted while that is safe":    {stop, 3 * day, true},
		"nothing repeats once retention draws near":     {stop, 4 * day, false},
		"nor after retention, though a crash came late": {liveOn, 30 * day, false},
		"a store outage is no time in which to store": {func(r *rig) {
			r.store.err = errors.New("away")
			liveOn(r)
			r.store.err = nil
			r.expect()
		}, 30 * day, true},
		"a shortened retention counts at once": {func(r *rig) { stop(r); r.config.Retention = day }, day, false},
		"a longer one brings no event back":    {func(r *rig) { stop(r); r.config.Retention = 90 * day }, 8 * day, false},
		"repeating does not extend itself": {func(r *rig) {
			time.Sleep(3 * day)
			r.start()
			r.expect("a")
			stop(r)
		}, day, false},
	} {
		run(t, name, func(r *rig) {
			r.write("a", "")
			r.start()
			first := r.expect("a")[0]
			c.end(r)
			time.Sleep(c.down)
			r.write("b", "")
			r.start()
			if !c.repeated {
				r.expect("b")
			} else if again := r.expect("a", "b")[0]; again.ID != first.ID {
				r.t.Errorf("%s came again as %s", first.ID, again.ID)
			}
		})
	}
	run(t, "a clean stop does not confirm what was never polled", func(r *rig) {
		for i := range 1025 {
			r.write(fmt.Sprintf("%04d", i), "")
		}
		r.start()
		r.Take(1024)
		stop(r)
		time.Sleep(30 * day)
		r.start()
		r.expect("1024")
	})
	run(t, "nothing is yielded until it is recorded", func(r *rig) {
		r.start()
		r.store.err = errors.New("away")
		r.write("a", "")
		r.expect()
		r.AwaitUnhealthy("away")
		r.store.err = nil
		r.expect("a")
	})
	run(t, "the record does not grow with files that are gone", func(r *rig) {
		r.start()
		var sizes []int
		for _, content := range []string{"1", "2", "3"} {
			r.write("a", content)
			r.expect("a")
			sizes = append(sizes, len(r.store.value))
		}
		if sizes[2] != sizes[0] {
			r.t.Errorf("its sizes are %v", sizes)
		}
	})
}

func TestRefusalsNameTheCause(t *testing.T) {
	folder := t.TempDir()
	for cause, config := range map[string]directory.Config{
		"no path":        {},
		"absent":         {Path: filepath.Join(folder, "absent")},
		"not a folder":   {Path: "directory.go"},
		"not a pattern":  {Path: folder, Glob: []string{"[a"}},
		"plain path":     {Path: folder, Glob: []string{"./*.csv"}},
		"not recursive":  {Path: folder, Exclude: []string{"a/*"}},
		"negative":       {Path: folder, Settle: -1},
		"newer release":  {Path: folder, Checkpoints: &checkpoint{value: []byte("\x02........")}},
		"store has gone": {Path: folder, Checkpoints: &checkpoint{err: errors.New("the store has gone")}},
	} {
		_, err := directory.Opener(config)(t.Context())
		wantError(t, err, cause)
	}
}

func TestAFileThatIsPutBackIsNamedInAWarning(t *testing.T) {
	for name, c := range map[string]struct{ alone, restart bool }{
		"beside another": {}, "alone": {alone: true}, "between runs": {restart: true}, "alone, between runs": {true, true},
	} {
		run(t, name, func(r *rig) {
			r.write("march.csv", "1")
			if !c.alone {
				r.write("april.csv", "1")
			}
			r.start()
			warnings := func() string {
				r.PollFor(10 * time.Second)
				if c.restart {
					defer r.start()
				}
				return strings.Join(r.Source.(producer.Diagnoser).Diagnose().Warnings, "")
			}
			before := warnings()
			must(r.t, os.Rename(r.path("march.csv"), r.path("../failed.csv")))
			r.PollFor(10 * time.Second)
			before += warnings()
			must(r.t, os.Rename(r.path("../failed.csv"), r.path("march.csv")))
			r.PollFor(10 * time.Second)
			if after := warnings(); before != "" || !strings.Contains(after, `"march.csv" is back`) {
				r.t.Errorf("the warnings were %q, and then %q", before, after)
			}
		})
	}
}
