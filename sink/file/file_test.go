package file_test

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"go.uber.org/goleak"

	"github.com/triggerd/triggerd/internal/testing/sinktest"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/sink"
	"github.com/triggerd/triggerd/sink/file"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var must, deliver = sinktest.Must, sinktest.Deliver

func open(t *testing.T, path string) *file.Sink {
	t.Helper()
	return sinktest.Opened(file.New(file.Config{Path: path}))(t)
}

func linesOf(events ...persist.Event) (lines string) {
	for _, event := range events {
		lines += string(event.AppendJSON(nil)) + "\n"
	}
	return lines
}

func holding(t *testing.T, content string) (path string) {
	t.Helper()
	path = filepath.Join(t.TempDir(), "events.jsonl")
	must(t, os.WriteFile(path, []byte(content), 0o600))
	return path
}

func wantContent(t *testing.T, path, want string) {
	t.Helper()
	if got, err := os.ReadFile(path); string(got) != want || err != nil {
		t.Errorf("%s: %v\n got %.900q\nwant %.900q", filepath.Base(path), err, got, want)
	}
}

func TestConformance(t *testing.T) {
	sinktest.Run(t, func(t *testing.T) sinktest.Destination {
		t.Helper()
		root := t.TempDir()
		folder := filepath.Join(root, "a", "b")
		path := filepath.Join(folder, "events.jsonl")
		return sinktest.Destination{
			New: func() sink.Sink { return open(t, path) },
			Read: func() (records []sinktest.Record) {
				if all, _ := filepath.Glob(filepath.Join(root, "*", "*")); len(all) != 1 {
					t.Errorf("there are other files: %q", all)
				}
				content, err := os.ReadFile(path)
				must(t, err)
				for line := range bytes.Lines(content) {
					records = append(records, sinktest.Parse(t, line))
				}
				return records
			},
			Break: func() {
				must(t, os.MkdirAll(folder, 0o700))
				must(t, os.Rename(folder, folder+".away"))
				must(t, os.WriteFile(folder, nil, 0o600))
			},
			Mend: func() {
				must(t, os.Remove(folder))
				must(t, os.Rename(folder+".away", folder))
			},
		}
	})
}

func TestACrashAtAnyByteLeavesEachEventOnce(t *testing.T) {
	events := sinktest.Events(2)
	whole := linesOf(events...)
	path := holding(t, "")
	for end := range len(whole) + 1 {
		// Every other file also ends in the zeros of a power cut.
		must(t, os.WriteFile(path, []byte(whole[:end]+strings.Repeat("\x00", end%2*70_000)), 0o600))
		s := open(t, path)
		must(t, deliver(t, s, events...))
		must(t, s.Close(t.Context()))
		wantContent(t, path, whole)
	}
}

func TestWhatOthersWroteIsKept(t *testing.T) {
	events := sinktest.Events(3)
	first, second := strings.TrimSpace(linesOf(events[0])), strings.TrimSpace(linesOf(events[1]))
	for before, added := range map[string]string{
		"notes with no newline":                       "\n" + linesOf(events...),
		`{"id":"of another kind"}`:                    "\n" + linesOf(events...),
		first[:60] + "\n":                             linesOf(events...),
		first + "\r" + second + "\r":                  "\n" + linesOf(events...),
		"\uFEFF" + first + "\r\n\r\n" + second + "\r": "\n" + linesOf(events[2]),
	} {
		path := holding(t, before)
		must(t, deliver(t, open(t, path), events...))
		wantContent(t, path, before+added)
	}
	for _, wide := range []string{"\xff\xfe{\x00\n\x00", "{\x00}\x00\n\x00", "\x00{\x00}", "\x00\x00\x00{"} {
		path := holding(t, wide)
		sinktest.Want(t, deliver(t, open(t, path), events...), "unavailable", "UTF-16")
		wantContent(t, path, wide)
	}
}

func TestRotation(t *testing.T) {
	events, path := sinktest.Events(6), holding(t, "")
	s := open(t, path)
	must(t, deliver(t, s, events[0]))

	must(t, os.Rename(path, path+".old"))
	must(t, deliver(t, s, events[:2]...))
	wantContent(t, path+".old", linesOf(events[0]))
	wantContent(t, path, linesOf(events[1]))

	must(t, os.Truncate(path, 0))
	must(t, deliver(t, s, events[2]))
	wantContent(t, path, linesOf(events[2]))

	must(t, os.Remove(path))
	must(t, deliver(t, s, events[3]))
	wantContent(t, path, linesOf(events[3]))

	// This one happens between a crash and the restart.
	must(t, os.Rename(path, path+".1"))
	must(t, deliver(t, open(t, path), events[3:]...))
	wantContent(t, path, linesOf(events[4:]...))
}

func TestMistakes(t *testing.T) {
	for _, path := range []string{"", "folder/"} {
		_, err := file.New(file.Config{Path: path})
		sinktest.WantMistake(t, err, "path: want the path of a file")
	}
	sinktest.Want(t, deliver(t, open(t, t.TempDir()), sinktest.Events(1)...), "unavailable", "not a regular file")
}
