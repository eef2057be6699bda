package control

import (
	"context"
	"errors"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/triggerd/triggerd/internal/cow"
	"github.com/triggerd/triggerd/internal/daemon/cluster"
	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/persist/sqlite"
)

const (
	twoStreams = "streams: {a: {file: {}}, b: {file: {}}}\ntriggers: {filed: {stream: a}}\nsinks: {out: {}}"
	oneStream  = "streams: {a: {file: {}}}\ntriggers: {filed: {stream: a}}"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func loadFile(t *testing.T, text string) *config.Config {
	t.Helper()
	path := filepath.Join(t.TempDir(), "t.yaml")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return must(config.LoadTriggers(path, config.Options{Kinds: []config.Kind{{Name: "file"}}}))
}

func openStore(t *testing.T) *sqlite.Store {
	t.Helper()
	store := must(sqlite.Open(t.Context(), filepath.Join(t.TempDir(), "t.db"), sqlite.Options{}))
	t.Cleanup(func() { _ = store.Close() })
	return store
}

func openCatalog(t *testing.T, store persist.Store, file string) *Catalog {
	t.Helper()
	return must(Open(t.Context(), store, loadFile(t, file)))
}

// wantTriggers checks each trigger's name, source and state, as the catalog reads them from the store now.
func wantTriggers(t *testing.T, c *Catalog, want string) {
	t.Helper()
	if err := c.Refresh(t.Context()); err != nil {
		t.Fatal(err)
	}
	var got []string
	for _, trigger := range c.Snapshot().Triggers() {
		got = append(got, fmt.Sprint(trigger.Name, " ", trigger.Status.Source, " ", trigger.Status.State))
	}
	if strings.Join(got, ", ") != want {
		t.Errorf("the triggers are %q, want %s", got, want)
	}
}

func TestAnotherCatalogSeesEachChange(t *testing.T) {
	ctx, store := t.Context(), openStore(t)
	writer, reader := openCatalog(t, store, twoStreams), openCatalog(t, store, twoStreams)
	if outcome := must(writer.Put(ctx, "new", []byte("stream: b"))); !outcome.Created || len(writer.Changed()) != 1 {
		t.Errorf("the first put gave %+v", outcome)
	}
	wantTriggers(t, reader, "filed file pending, new api pending")
	planned := reader.Snapshot().Running

	must(writer.PauseTrigger(ctx, "new"))
	if must(writer.Put(ctx, "new", []byte(`{"stream": "b"}`))).Created {
		t.Error("the second put created the trigger again")
	}
	wantTriggers(t, reader, "filed file pending, new api paused")
	if slices.Collect(cow.Differences(planned, reader.Snapshot().Running)) != nil {
		t.Error("a trigger was replaced although no definition changed, so every node would plan again")
	}

	must(writer.Delete(ctx, "new"))
	wantTriggers(t, reader, "filed file pending")
}

func TestAChangeThatIsRefusedSaysWhy(t *testing.T) {
	ctx, c := t.Context(), openCatalog(t, openStore(t), twoStreams)
	errorOf := func(_ Outcome, err error) error { return err }
	for _, refusal := range []struct {
		err, want error
		text      string
	}{
		{errorOf(c.Put(ctx, "filed", []byte("stream: a"))), ErrInFile, "SIGHUP"},
		{errorOf(c.Create(ctx, "filed", []byte("stream: a"))), ErrExists, `"filed"`},
		{errorOf(c.Delete(ctx, "filed")), ErrInFile, "SIGHUP"},
		{errorOf(c.PauseTrigger(ctx, "filde")), ErrNotFound, `did you mean "filed"?`},
		{errorOf(c.ResumeSink(ctx, "nowhere")), ErrNotFound, `sink as "nowhere"`},
	} {
		if !errors.Is(refusal.err, refusal.want) || !strings.Contains(refusal.err.Error(), refusal.text) {
			t.Errorf("got %v, want %v and %s", refusal.err, refusal.want, refusal.text)
		}
	}
	wantTriggers(t, c, "filed file pending")
}

func TestATriggerThatIsPutBackInheritsNothing(t *testing.T) {
	ctx, store := t.Context(), openStore(t)
	c := openCatalog(t, store, twoStreams)
	must(c.Put(ctx, "new", []byte("stream: b")))
	must(c.PauseTrigger(ctx, "new"))
	before := digestOf(c, "new")
	err := store.Append(ctx, persist.Batch{
		Parked: []persist.Parked{{Trigger: "new", Stream: "b"}},
		States: []persist.StateSegment{{Trigger: "new", Number: 1, Data: []byte("state")}},
	})
	if err != nil {
		t.Fatal(err)
	}
	must(store.PutSetting(ctx, definitionKind, "new", nil)) // a deletion that was cut short

	must(c.Put(ctx, "new", []byte("stream: b")))
	wantTriggers(t, c, "filed file pending, new api pending")
	if parked, state := c.Snapshot().Parked, must(store.LoadState(ctx, "new", 0)); len(parked)+len(state) > 0 {
		t.Errorf("it has the parked messages %v and the state %v", parked, state)
	}
	if digestOf(c, "new") == before {
		t.Error("its digest is the same, so a node that missed the deletion would not restart it")
	}
}

func TestAFileThatAStoredTriggerDoesNotFitIsRefusedOrReported(t *testing.T) {
	store := openStore(t)
	c := openCatalog(t, store, twoStreams)
	must(c.Put(t.Context(), "reads-b", []byte("stream: b")))
	must(c.Put(t.Context(), "sends-out", []byte("{stream: a, to: out}")))
	file := c.Snapshot().File
	err := c.SetFile(loadFile(t, oneStream))
	if text := fmt.Sprint(err); !strings.Contains(text, "names no stream") || !strings.Contains(text, "names no sink") ||
		c.Snapshot().File != file {
		t.Errorf("the reload gave %v", err)
	}

	// A node that starts with such a file runs what it can. Another node may have the sink.
	started := openCatalog(t, store, oneStream)
	wantTriggers(t, started, "filed file pending, reads-b api invalid, sends-out api pending")
	if s := started.Snapshot(); len(s.Problems()) != 2 || !slices.Equal(s.Unfit(), []string{"reads-b"}) {
		t.Errorf("the problems are %v, and %v are unfit", s.Problems(), s.Unfit())
	}
}

// A racedStore runs a function once, in the middle of the catalog's next refresh.
type racedStore struct {
	*sqlite.Store
	once func()
}

func (s *racedStore) CountParked(ctx context.Context) (map[string]int64, error) {
	if s.once != nil {
		s.once()
		s.once = nil
	}
	return s.Store.CountParked(ctx)
}

func TestACreateLosesToOneThatCommitsAfterItHasLooked(t *testing.T) {
	ctx, store := t.Context(), &racedStore{Store: openStore(t)}
	c := openCatalog(t, store, twoStreams)
	store.once = func() { must(store.PutSetting(ctx, definitionKind, "new", []byte(`{"stream":"a"}`))) }
	if _, err := c.Create(ctx, "new", []byte("stream: b")); !errors.Is(err, ErrExists) || c.Snapshot().Knows("new") {
		t.Errorf("got %v, want ErrExists from the transaction itself", err)
	}
	if stored := must(store.Settings(ctx, definitionKind, 0)); string(stored[0].Value) != `{"stream":"a"}` {
		t.Errorf("the store has %s", stored[0].Value)
	}
}

func TestAChangeWaitsForTheNodesButNotForEver(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, store := t.Context(), openStore(t)
		c := openCatalog(t, store, twoStreams)
		node := must(cluster.Join(ctx, store, "node", 1000*time.Hour, cluster.NodeReport{}))
		began := time.Now()
		if outcome := must(c.PauseSink(ctx, "out")); len(outcome.Behind) != 1 || time.Since(began) != applyTimeout {
			t.Errorf("with a node that is behind, got %+v after %v", outcome, time.Since(began))
		}

		time.AfterFunc(time.Second, func() { _ = node.Renew(ctx, cluster.NodeReport{Applied: math.MaxInt64}) })
		began = time.Now()
		outcome := must(c.ResumeSink(ctx, "out"))
		if took := time.Since(began); outcome.Nodes != 1 || len(outcome.Behind) > 0 || took >= 2*time.Second {
			t.Errorf("with a node that catches up, got %+v after %v", outcome, took)
		}
	})
}

func digestOf(c *Catalog, name string) config.Digest {
	trigger, _ := c.Snapshot().Running.Get(name)
	return trigger.Digest
}
