package file_test

import (
	"bytes"
	"compress/gzip"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/triggerd/triggerd/internal/testing/readertest"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/file"
	"github.com/triggerd/triggerd/producer/producertest"
)

// useGlob makes the stream's path a folder, so that the suffix of the rig's helpers is "/name".
func (r *rig) useGlob(patterns ...string) {
	r.Helper()
	r.config.Glob = patterns
	r.must(os.Mkdir(r.config.Path, 0o700))
}

func (r *rig) remove(suffix string) {
	r.Helper()
	r.must(os.Remove(r.config.Path + suffix))
}

func (r *rig) content(suffix string) string {
	r.Helper()
	text, err := os.ReadFile(r.config.Path + suffix)
	r.must(err)
	return string(text)
}

func (r *rig) replaceWithGzip(suffix string) {
	r.Helper()
	var packed bytes.Buffer
	w := gzip.NewWriter(&packed)
	_, err := w.Write([]byte(r.content(suffix)))
	r.must(err)
	r.must(w.Close())
	r.write(suffix+".gz", packed.String())
	r.remove(suffix)
}

func (r *rig) wantFinding(phrase string) {
	r.Helper()
	found := r.source.(producer.Diagnoser).Diagnose()
	text := strings.Join(append(found.Problems, found.Warnings...), "\n")
	if !strings.Contains(text, phrase) || phrase == "" && text != "" {
		r.Errorf("the findings are %q, want %q", text, phrase)
	}
}

func TestConformanceWithAGlob(t *testing.T) {
	producertest.Run(t, func(t *testing.T) producertest.Broker {
		t.Helper()
		r := newRig(t)
		r.useGlob("*.log")
		r.config.PollInterval = 10 * time.Millisecond
		return producertest.Broker{
			Open: file.Opener(r.config),
			Publish: func(_ context.Context, messages []*producer.Message) error {
				for i, m := range messages {
					r.append(fmt.Sprintf("/%d.log", i*2/len(messages)), string(m.Body)+"\n")
				}
				return nil
			},
			Recreate: func(context.Context) error { return os.Remove(r.config.Path + "/0.log") },
			NoKeys:   true, NoHeaders: true, TextBodies: true,
		}
	})
}

func TestGlob(t *testing.T) {
	run(t, "follows files as they appear, each from its own position", func(r *rig) {
		r.useGlob("**/*.log")
		r.config.Exclude = []string{"debug*"}
		r.start()
		r.expect()
		r.wantFinding("no file in")
		r.must(os.Mkdir(r.config.Path+"/sub", 0o700))
		for _, name := range []string{"/a.log", "/sub/b.log", "/debug.log", "/.hidden.log", "/c.txt"} {
			r.write(name, "same\n")
		}
		got := r.expect("same", "same")
		if got[0].Topic != r.config.Path+"/a.log" || got[1].Topic != r.config.Path+"/sub/b.log" {
			r.Errorf("the topics are %q and %q", got[0].Topic, got[1].Topic)
		}
		r.append("/sub/b.log", "unsettled\n")
		first := r.poll(time.Second)
		r.start()
		if again := r.expect("unsettled"); again[0].ID != first[0].ID {
			r.Errorf("the ID %q became %q", first[0].ID, again[0].ID)
		}
		r.wantFinding("")
	})

	run(t, "a new file with the same lines is new, under either name", func(r *rig) {
		r.useGlob("*.log")
		r.write("/a.log", "same\n")
		r.start()
		r.expect("same")
		r.remove("/a.log")
		r.expect()
		r.write("/a.log", "same\n")
		r.age("/a.log", time.Hour)
		r.expect("same")
		r.stop()
		r.remove("/a.log")
		r.write("/b.log", "same\n")
		r.start()
		r.expect("same")
		r.wantFinding("")
	})

	run(t, "a file that is saved again, or linked to, is not read again", func(r *rig) {
		r.useGlob("*.log")
		r.write("/a.log", "1\n")
		r.must(os.Symlink("a.log", r.config.Path+"/current.log"))
		r.start()
		r.expect("1")
		r.write("/a.tmp", "1\r\n2\r\n")
		r.rename("/a.tmp", "/a.log")
		r.expect("2")
	})

	run(t, "a truncated file is read again, with a warning", func(r *rig) {
		r.useGlob("*.log")
		r.write("/a.log", "1\n2\n")
		r.start()
		r.expect("1", "2")
		r.write("/a.log", "1\n")
		r.expect("1")
		r.wantFinding("a.log was found truncated")
	})

	run(t, "an open file is finished after it is deleted", func(r *rig) {
		r.useGlob("*.log")
		r.write("/a.log", "1\n")
		r.start()
		r.expect("1")
		r.append("/a.log", "2\n")
		r.remove("/a.log")
		r.expect("2")
		r.wantFinding("no file in")
	})

	run(t, "a file that is put away is finished and then forgotten", func(r *rig) {
		r.useGlob("*.log")
		r.write("/a.log", "1\n")
		r.start()
		r.expect("1")
		r.append("/a.log", "2\n")
		r.must(os.Mkdir(r.config.Path+"/done", 0o700))
		r.rename("/a.log", "/done/a.log")
		r.age("/done/a.log", time.Hour)
		r.expect("2")
		if saved := string(r.store.values["in"]); strings.Contains(saved, "a.log") {
			r.Errorf("the checkpoint is %s", saved)
		}
	})

	run(t, "a file that cannot be read holds up no other", func(r *rig) {
		r.useGlob("*.log")
		r.write("/a.log", "[\n  1\n]\n")
		r.write("/b.log", "1\n")
		r.start()
		r.expect("1")
		r.wantFinding("a.log holds a pretty-printed")
		r.write("/a.log", "2\n")
		r.same(r.take(10*time.Second), "2")
		r.wantFinding("")
	})

	run(t, "few files are open, and the others go on from where they were", func(r *rig) {
		r.useGlob("*.log")
		before, err := os.ReadDir("/dev/fd")
		r.must(err)
		r.start()
		for _, text := range []string{"1\n2\n{\"half\":", "1}\n3\n"} {
			for n := range 200 {
				r.append(fmt.Sprintf("/%d.log", n), text)
			}
			got := r.take(5 * time.Second)
			open, err := os.ReadDir("/dev/fd")
			r.must(err)
			if len(got) != 400 || len(open)-len(before) > 40 {
				r.Fatalf("got %d messages, with %d more files open", len(got), len(open)-len(before))
			}
		}
		r.write("/0.log", strings.Replace(r.content("/0.log"), "1\n", "9\n", 1)+"4\n")
		r.expect("9", "2", `{"half":1}`, "3", "4")
	})

	run(t, "takes over from a stream that followed one file", func(r *rig) {
		r.write("", "1\n")
		r.start()
		r.expect("1")
		r.append("", "2\n")
		r.config.Path, r.config.Glob = filepath.Dir(r.config.Path), []string{"*.jsonl"}
		r.start()
		r.expect("2")
	})

	run(t, "history has the same IDs", func(r *rig) {
		r.useGlob("*.log")
		r.write("/a.log", "1\n")
		r.start()
		r.expect("1")
		r.rename("/a.log", "/a.log.1")
		r.write("/a.log", "2\n3\n")
		live := r.expect("2", "3")
		r.write("/b.log", "4\n")
		history := readertest.Open(r, file.History(r.config))
		replayed := history.Take(3)
		history.WantNothing(time.Second)
		history.AwaitBacklog(0, true)
		for i, m := range append(live, r.expect("4")...) {
			if m.ID != replayed[i].ID || m.Topic != replayed[i].Topic {
				r.Errorf("%q in %s was replayed as %q in %s", m.ID, m.Topic, replayed[i].ID, replayed[i].Topic)
			}
		}
	})
}

func TestGlobReadsEachLineOnceThroughRotation(t *testing.T) {
	rename := func(r *rig) { r.rename("/app.log", "/app.log.1") }
	for way, rotate := range map[string]func(*rig){
		"rename": rename,
		"copy and truncate": func(r *rig) {
			r.write("/app.log.1", r.content("/app.log"))
			r.write("/app.log", "")
		},
		"compress": func(r *rig) {
			rename(r)
			r.replaceWithGzip("/app.log.1")
		},
	} {
		for _, glob := range []string{"*.log", "app.log*"} {
			for _, stopped := range []bool{false, true} {
				run(t, fmt.Sprintf("%s, %s, stopped %v", way, glob, stopped), func(r *rig) {
					r.useGlob(glob)
					r.write("/app.log", "1\n2\n")
					r.start()
					r.expect("1", "2")
					if stopped {
						r.stop()
					}
					r.append("/app.log", "3\n")
					rotate(r)
					r.write("/app.log", "4\n")
					if stopped {
						r.start()
					}
					r.expect("3", "4")
					r.start()
					r.append("/app.log", "5\n")
					r.expect("5")
					r.wantFinding("")
				})
			}
		}
	}

	run(t, "a copy that is seen before the truncation", func(r *rig) {
		r.useGlob("app.log*")
		r.write("/app.log", "1\n2\n")
		r.start()
		r.expect("1", "2")
		r.write("/app.log.1", "1\n2\n")
		r.same(r.take(time.Second))
		r.write("/app.log", "3\n")
		r.expect("3")
	})

	run(t, "files that had been rotated before they were found", func(r *rig) {
		r.useGlob("app.log*")
		r.write("/app.log.1", "1\n")
		r.start()
		r.expect("1")
		r.rename("/app.log.1", "/app.log.2")
		r.replaceWithGzip("/app.log.2")
		r.expect()
		r.stop()
		r.rename("/app.log.2.gz", "/app.log.3.gz")
		r.start()
		r.expect()
		r.wantFinding("")
	})

	run(t, "a compressed file that is renamed while stopped", func(r *rig) {
		r.useGlob("*.gz")
		line := strings.Repeat("1", 1000)
		r.write("/new", line+"\n")
		r.replaceWithGzip("/new")
		r.start()
		r.expect(line)
		r.stop()
		r.rename("/new.gz", "/done.gz")
		r.start()
		r.expect()
	})

	run(t, "a file that was empty at the stop, and is rotated before the start", func(r *rig) {
		r.useGlob("*.log")
		r.write("/app.log", "1\n")
		r.age("/app.log", time.Hour)
		r.start()
		r.expect("1")
		r.rename("/app.log", "/app.log-20260101")
		r.write("/app.log", "")
		r.expect()
		r.stop()
		r.append("/app.log", "2\n")
		r.rename("/app.log", "/app.log-20260102")
		r.write("/app.log", "3\n")
		r.start()
		r.expect("2", "3")
		r.start()
		r.expect()
	})

	run(t, "twice while stopped, with a late writer and later compression", func(r *rig) {
		r.useGlob("*.log")
		r.write("/app.log", "1\n")
		r.age("/app.log", time.Hour)
		r.start()
		r.expect("1")
		r.stop()
		r.rename("/app.log", "/app.log.2")
		r.write("/app.log.1", "2\n")
		r.write("/app.log", "3\n")
		r.start()
		r.expect("2", "3")
		r.append("/app.log.2", "late\n")
		r.expect("late")
		r.replaceWithGzip("/app.log.2")
		r.expect()
		r.wantFinding("")
	})
}

func TestStartAtLatest(t *testing.T) {
	for name, suffix := range map[string]string{"one file": "", "a glob": "/a.log"} {
		prepare := func(r *rig) {
			r.config.StartAt = file.Latest
			if suffix != "" {
				r.useGlob("*.log")
			}
		}
		run(t, name+" skips what was there, and only once", func(r *rig) {
			prepare(r)
			r.write(suffix, "old\n{\"half\":")
			r.start()
			r.stop()
			r.append(suffix, "1}\nnew\n")
			r.start()
			r.expect(`{"half":1}`, "new")
			r.rename(suffix, suffix+".1")
			r.write(suffix, "next\n")
			r.expect("next")
		})
		run(t, name+" that appears later is read whole", func(r *rig) {
			prepare(r)
			if source, err := file.Opener(r.config)(r.Context()); err == nil {
				r.must(source.Close(r.Context()))
			}
			r.write(suffix, "first\n")
			r.start()
			r.expect("first")
		})
	}
}
