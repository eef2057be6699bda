package persisttest_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/persist/persisttest"
	"github.com/triggerd/triggerd/persist/sqlite"
)

// bugVariable names the bug that TestPlantedStore's store has.
const bugVariable = "TRIGGERD_TEST_STORE_BUG"

// checkThatFinds has, for each bug, the start of the name of a check that must fail.
var checkThatFinds = map[string]string{
	"sets cursors in a copy of the batch":   "Appender/new_rows",
	"keeps the cursor of an earlier try":    "Appender/copies",
	"tells copies by message":               "Appender/copies",
	"forgets when it is closed":             "Appender/rows_are_remembered",
	"shares IDs among kinds of row":         "Appender/a_dead_letter",
	"takes a bad row for an outage":         "Appender/awkward",
	"drops a bad row":                       "Appender/awkward",
	"stores the rows before a bad one":      "Appender/awkward",
	"blames the wrong row":                  "Appender/awkward",
	"takes every error for a refusal":       "Appender/a_cancelled",
	"ignores DropBefore":                    "StateReader/earlier",
	"stores state apart from events":        "StateReader/a_repeat",
	"ignores a conflict":                    "StateReader/a_segment",
	"unparks all of a trigger's messages":   "Parking/unparking",
	"makes a nil body empty":                "Parking/parked",
	"hides deleted settings":                "Settings/",
	"includes the row at After":             "Reader/pages",
	"ignores the trigger of a query":        "Reader/filters",
	"moves a cursor back":                   "Cursors/a_cursor_never",
	"cuts a checkpoint at NUL":              "Checkpoints/",
	"prunes young events":                   "Pruner/oldest",
	"feeds past Through":                    "Feeds/a_feed",
	"ignores Resolved":                      "DeadLetterDesk/dead_letters_are_marked",
	"commits a claim whose work has failed": "Transactor/a_claim",
}

// runSuite runs some checks in another process, since their failure would fail this one.
func runSuite(t *testing.T, bug, checks string) string {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), os.Args[0], "-test.v", "-test.run=^TestPlantedStore$/^"+checks)
	cmd.Env = append(os.Environ(), bugVariable+"="+bug, "GORACE=atexit_sleep_ms=0")
	output, _ := cmd.CombinedOutput() // The output says what passed.
	return string(output)
}

func TestEachSuiteNamesThePlantedBugs(t *testing.T) {
	for bug, check := range checkThatFinds {
		t.Run(bug, func(t *testing.T) {
			t.Parallel()
			if output := runSuite(t, bug, check); !strings.Contains(output, "--- FAIL: TestPlantedStore/"+check) {
				t.Errorf("%s did not fail:\n%s", check, output)
			}
		})
	}
}

func TestAnAppenderAlonePassesAndSkipsTheRestVisibly(t *testing.T) {
	t.Parallel()
	output := runSuite(t, "only appends", "")
	for line := range strings.Lines(output) {
		result, check, ok := strings.Cut(strings.TrimSpace(line), ": TestPlantedStore/")
		if want := map[bool]string{true: "--- PASS", false: "--- SKIP"}; ok && result != want[isOfAppender(check)] {
			t.Errorf("got %s", line)
		}
	}
	for _, want := range []string{"--- PASS: TestPlantedStore/Appender/racing", "is not a persist.Parking", "\nPASS\n"} {
		if !strings.Contains(output, want) {
			t.Errorf("the output lacks %q:\n%s", want, output)
		}
	}
}

func isOfAppender(check string) bool { return strings.HasPrefix(check, "Appender/") }

// TestPlantedStore has no bug unless runSuite starts it, and then shows that the wrapper alone breaks nothing.
func TestPlantedStore(t *testing.T) {
	bug := os.Getenv(bugVariable)
	persisttest.RunAppender(t, func(t *testing.T) persisttest.AppenderOpener {
		t.Helper()
		dir := t.TempDir()
		return func(ctx context.Context) (persist.Appender, error) {
			if bug == "forgets when it is closed" {
				dir = t.TempDir()
			}
			store, err := sqlite.Open(ctx, filepath.Join(dir, "store.db"), sqlite.Options{})
			planted := plantedStore{store, bug}
			if bug == "only appends" || isOfAppender(checkThatFinds[bug]) {
				return struct {
					persist.Appender
					io.Closer
				}{planted, planted}, err
			}
			return planted, err
		}
	})
}

// A plantedStore is a sound store with one bug, or none.
type plantedStore struct {
	persist.Store
	bug string
}

func (s plantedStore) Append(ctx context.Context, batch persist.Batch) error {
	if bad := slices.IndexFunc(batch.Events, func(e persist.Event) bool { return string(e.Data) == `"\u0000"` }); bad > 0 {
		cause := errors.New("unsupported Unicode escape sequence")
		switch s.bug {
		case "takes a bad row for an outage":
			return cause
		case "drops a bad row":
			return s.Store.Append(ctx, persist.Batch{Events: batch.Events[:bad]})
		case "stores the rows before a bad one":
			return errors.Join(s.Store.Append(ctx, persist.Batch{Events: batch.Events[:bad]}), persist.ErrRefused)
		case "blames the wrong row":
			return persist.RefuseEvent(batch.Events[0].ID, cause)
		case "only appends":
			return persist.RefuseEvent(batch.Events[bad].ID, cause)
		}
	}
	before := slices.Clone(batch.Events)
	s.damage(ctx, &batch)
	err := s.Store.Append(ctx, batch)
	switch {
	case s.bug == "keeps the cursor of an earlier try":
		for i := range batch.Events {
			batch.Events[i].Cursor = max(batch.Events[i].Cursor, before[i].Cursor)
		}
	case s.bug == "takes every error for a refusal" && err != nil:
		return fmt.Errorf("%w: %w", persist.ErrRefused, err)
	case s.bug == "ignores a conflict":
		return nil
	}
	return err
}

// damage has the bugs that come before a batch is stored.
func (s plantedStore) damage(ctx context.Context, batch *persist.Batch) {
	switch s.bug {
	case "sets cursors in a copy of the batch":
		batch.Events = slices.Clone(batch.Events)
	case "tells copies by message":
		for i, e := range batch.Events {
			batch.Events[i].ID = persist.EventID(e.Stream, e.MessageID, e.Trigger, 0)
		}
	case "shares IDs among kinds of row":
		for _, d := range batch.DeadLetters {
			batch.Events = append(batch.Events, persist.Event{ID: d.ID})
		}
	case "ignores DropBefore":
		for i := range batch.States {
			batch.States[i].DropBefore = 0
		}
	case "stores state apart from events":
		_ = s.Store.Append(ctx, persist.Batch{Events: batch.Events})
	case "unparks all of a trigger's messages":
		for i := range batch.Unparked {
			batch.Unparked[i].Through += 1000
		}
	case "ignores Resolved":
		batch.Resolved = nil
	}
}

func (s plantedStore) Parked(ctx context.Context, q persist.Query) ([]persist.Parked, error) {
	page, err := s.Store.Parked(ctx, q)
	for i := range page {
		if s.bug == "makes a nil body empty" {
			page[i].Body = append([]byte{}, page[i].Body...)
		}
	}
	return page, err
}

func (s plantedStore) Settings(ctx context.Context, kind string, after persist.Revision) ([]persist.Setting, error) {
	changes, err := s.Store.Settings(ctx, kind, after)
	hidden := func(c persist.Setting) bool { return s.bug == "hides deleted settings" && c.Value == nil }
	return slices.DeleteFunc(changes, hidden), err
}

func (s plantedStore) Events(ctx context.Context, q persist.Query) ([]persist.Event, error) {
	switch s.bug {
	case "includes the row at After":
		q.After--
	case "ignores the trigger of a query":
		q.Trigger = ""
	}
	return s.Store.Events(ctx, q)
}

func (s plantedStore) SaveCursor(ctx context.Context, reader string, at persist.Cursor) error {
	if s.bug == "moves a cursor back" {
		_ = s.DeleteCursor(ctx, reader)
	}
	return s.Store.SaveCursor(ctx, reader, at)
}

func (s plantedStore) SaveCheckpoint(ctx context.Context, name string, value []byte) error {
	if at := slices.Index(value, 0); s.bug == "cuts a checkpoint at NUL" && at >= 0 {
		value = value[:at]
	}
	return s.Store.SaveCheckpoint(ctx, name, value)
}

func (s plantedStore) Prune(ctx context.Context, before time.Time, limit int) (int, error) {
	if s.bug == "prunes young events" {
		before = before.Add(time.Second)
	}
	return s.Store.Prune(ctx, before, limit)
}

func (s plantedStore) Feed(ctx context.Context, q persist.FeedQuery) ([]persist.Event, error) {
	if s.bug == "feeds past Through" {
		q.Through++
	}
	return s.Store.Feed(ctx, q)
}

func (s plantedStore) Handle(ctx context.Context, claim persist.Claim, work func(persist.Tx, []bool) error) error {
	err := s.Store.Handle(ctx, claim, work)
	if err != nil && s.bug == "commits a claim whose work has failed" {
		_ = s.Store.Handle(ctx, claim, func(persist.Tx, []bool) error { return nil })
	}
	return err
}
