package postgres

import (
	"bytes"
	"errors"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/triggerd/triggerd/internal/testing/pgtest"
	"github.com/triggerd/triggerd/internal/testing/readertest"
	"github.com/triggerd/triggerd/internal/testing/relay"
	"github.com/triggerd/triggerd/internal/testing/testserver"
	"github.com/triggerd/triggerd/persist"
)

func lastCursor(t *testing.T, store *Store) (last persist.Cursor) {
	t.Helper()
	readertest.Eventually(t, func() (err error) { // a connection may have been cut
		last, err = store.LastCursor(t.Context())
		return err
	})
	return last
}

func wantRollbacks(t *testing.T, store *Store, want int64, wantLoss bool) {
	t.Helper()
	lastCursor(t, store)
	loss, _ := store.db.History.Notices()
	if got := store.Rollbacks(); got != want || (loss.Text != "") != wantLoss {
		t.Fatalf("there are %d rollbacks and the loss %q, want %d and a loss: %v", got, loss.Text, want, wantLoss)
	}
}

// backUp returns a function that puts the database back as it is now.
func backUp(t *testing.T, url string, restoreFlags ...string) (restore func()) {
	t.Helper()
	dumper := testserver.Require(t, pgtest.Program("pg_dump"), pgtest.InstallHint)
	dump, err := exec.CommandContext(t.Context(), dumper, "--format=custom", url).Output()
	must(t, err)
	return func() {
		t.Helper()
		cmd := exec.CommandContext(t.Context(), pgtest.Program("pg_restore"), append(restoreFlags, "--dbname="+url)...)
		cmd.Stdin = bytes.NewReader(dump)
		if output, err := cmd.CombinedOutput(); err != nil {
			t.Fatalf("pg_restore: %v\n%s", err, output)
		}
	}
}

func TestFailoverIsNoticedAfterOthersHaveWrittenPastIt(t *testing.T) {
	t.Parallel()
	primary := pgtest.Private(t)
	replica, name := pgtest.Replicate(t, primary), relay.Start(t, primary.Addr())
	url := pgtest.At(t, primary.URL(), name.Addr)
	writer, reader, idler := open(t, url, Options{}), open(t, url, Options{}), open(t, url, Options{})
	must(t, writer.Append(t.Context(), batchOf(0, 10)))
	replica.Lag()
	must(t, writer.Append(t.Context(), batchOf(10, 50)))
	lostRevision, err := writer.PutSetting(t.Context(), "kind", "lost", []byte("1"))
	must(t, err)
	lostEnd := lastCursor(t, reader)
	must(t, primary.Crash())
	replica.Promote()
	name.Redirect(replica.Addr())

	newcomer := open(t, url, Options{})
	must(t, newcomer.Append(t.Context(), batchOf(100, 80)))
	revision, err := newcomer.PutSetting(t.Context(), "kind", "new", []byte("1"))
	must(t, err)
	if revision <= lostRevision {
		t.Errorf("revision %d was handed out again", revision)
	}
	readertest.Eventually(t, func() error { return writer.Append(t.Context(), batchOf(180, 1)) })
	wantRollbacks(t, writer, 1, true)
	wantRollbacks(t, reader, 1, true)
	wantRollbacks(t, idler, 1, false)
	wantRollbacks(t, newcomer, 0, false)
	expectEvents(t, reader, lostEnd, 81)
}

func TestRestartOfTheServerIsNoRollback(t *testing.T) {
	t.Parallel()
	server := pgtest.Private(t)
	stores := []*Store{open(t, server.URL(), Options{}), open(t, server.URL(), Options{})}
	must(t, stores[0].Append(t.Context(), batchOf(0, 10)))
	must(t, errors.Join(server.Crash(), server.Restart()))
	for _, store := range stores {
		wantRollbacks(t, store, 0, false)
		if _, notice := store.db.History.Notices(); notice.Text != "" {
			t.Errorf("the notice is %q", notice.Text)
		}
	}
}

func TestRestoreReusesNoCursorWhetherOrNotAProcessSeesIt(t *testing.T) {
	t.Parallel()
	url := pgtest.Database(t)
	store := open(t, url, Options{})
	must(t, store.Append(t.Context(), batchOf(0, 10)))
	restore := backUp(t, url, "--clean")
	must(t, store.Append(t.Context(), batchOf(10, 50)))

	restore()
	must(t, store.Append(t.Context(), batchOf(100, 80)))
	wantRollbacks(t, store, 1, true)
	expectEvents(t, store, 60, 80)
	lostEnd := lastCursor(t, store)
	must(t, store.Close())

	restore() // the same backup, which knows nothing of the cursors that were skipped to
	store = open(t, url, Options{})
	must(t, store.Append(t.Context(), batchOf(200, 80)))
	expectEvents(t, store, lostEnd, 80)
	if _, notice := store.db.History.Notices(); !strings.Contains(notice.Text, "a copy") {
		t.Errorf("the notice is %q", notice.Text)
	}
}

func TestNothingIsWrittenInTheMiddleOfARestore(t *testing.T) {
	t.Parallel()
	url := pgtest.Database(t)
	store := open(t, url, Options{})
	restoreRows := backUp(t, url, "--section=pre-data", "--section=data")
	restoreIndexes := backUp(t, url, "--section=post-data")
	pgtest.Exec(t, url, "DROP SCHEMA public CASCADE; CREATE SCHEMA public")
	if err := store.Ping(t.Context()); !errors.Is(err, persist.ErrReplaced) {
		t.Fatalf("with no tables Ping gave %v", err)
	}
	restoreRows()
	readertest.WantError(t, store.Append(t.Context(), batchOf(0, 1)), "a restore is under way")
	restoreIndexes()
	must(t, store.Append(t.Context(), batchOf(0, 1)))
}

func TestAnotherStoreInItsPlaceIsRefusedUnlessItIsFollowed(t *testing.T) {
	t.Parallel()
	url := pgtest.Database(t)
	store := open(t, url, Options{})
	must(t, store.Append(t.Context(), batchOf(0, 60)))
	reader := open(t, url, Options{ReadOnly: true})
	pgtest.Exec(t, url, "DROP SCHEMA public CASCADE; CREATE SCHEMA public")
	must(t, open(t, url, Options{}).Append(t.Context(), batchOf(100, 80)))
	for _, err := range []error{
		store.Append(t.Context(), batchOf(60, 1)), store.SaveCursor(t.Context(), "sink", 60), store.Ping(t.Context()),
		reader.Ping(t.Context()),
	} {
		if !errors.Is(err, persist.ErrReplaced) {
			t.Fatalf("got %v, want ErrReplaced", err)
		}
	}
	store.db.History.FollowReplacement()
	wantRollbacks(t, store, 1, true)
}

func TestReaderThatAnEarlierReleaseLeftPastTheEndGetsNewEvents(t *testing.T) {
	t.Parallel()
	url := pgtest.Database(t)
	must(t, open(t, url, Options{}).SaveCursor(t.Context(), "sink", 60))
	pgtest.Exec(t, url, "DELETE FROM triggerd_checkpoints")
	store := open(t, url, Options{})
	must(t, store.Append(t.Context(), batchOf(0, 5)))
	expectEvents(t, store, 60, 5)
}

func TestPositionFromBeforeALossIsNotSaved(t *testing.T) {
	t.Parallel()
	url := pgtest.Database(t)
	store := open(t, url, Options{})
	restore := backUp(t, url, "--clean")
	must(t, store.Append(t.Context(), batchOf(0, 10)))
	restore()
	readertest.WantError(t, store.SaveCheckpoint(t.Context(), "file", []byte("line 10")), "load it again")
	_, err := store.LoadCheckpoint(t.Context(), "file")
	must(t, errors.Join(err, store.SaveCheckpoint(t.Context(), "file", []byte("line 1"))))
}

func TestStoreLeavesAStandbyOnceTheNameIsRight(t *testing.T) {
	t.Parallel()
	primary := pgtest.Private(t)
	replica, name := pgtest.Replicate(t, primary), relay.Start(t, primary.Addr())
	store := open(t, pgtest.At(t, primary.URL(), name.Addr), Options{})
	replica.Lag()
	must(t, store.Append(t.Context(), batchOf(0, 1)))
	name.Redirect(replica.Addr())
	name.Restore() // which closes the connections
	for deadline := time.Now().Add(readertest.Patience); ; {
		err := store.Ping(t.Context())
		if err == nil || time.Now().After(deadline) {
			t.Fatalf("on a standby Ping gave %v", err)
		}
		if strings.Contains(err.Error(), "standby") {
			break
		}
	}
	expectEvents(t, open(t, replica.URL(), Options{ReadOnly: true}), 0, 0)
	name.Redirect(primary.Addr())
	must(t, store.Append(t.Context(), batchOf(1, 1)))
	wantRollbacks(t, store, 0, false)
}
