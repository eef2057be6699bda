package service

import (
	"errors"
	"path/filepath"
	"testing"

	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/persist/sqlite"
)

func TestAFailedReloadChangesNothingAndTheNextClearsItsError(t *testing.T) {
	initial, next := &config.Config{}, &config.Config{}
	r := newReloader(newConfigFile(initial), discard)
	broken := errors.New("broken")
	r.reload(func() (*config.Config, error) { return nil, broken })
	if !errors.Is(r.reloadErr(), broken) || r.latestFile() != initial || len(r.reloaded) > 0 {
		t.Errorf("after a failure the error is %v, and %d signals wait", r.reloadErr(), len(r.reloaded))
	}
	r.reload(func() (*config.Config, error) { return next, nil })
	if r.reloadErr() != nil || r.latestFile() != next || len(r.reloaded) != 1 {
		t.Errorf("after a success the error is %v, and %d signals wait", r.reloadErr(), len(r.reloaded))
	}
}

func TestAReloadNamesTheKeysThatOnlyARestartChanges(t *testing.T) {
	r := newReloader(newConfigFile(&config.Config{Store: "a"}), discard)
	r.reload(func() (*config.Config, error) { return &config.Config{Store: "b", MaxTasks: 2}, nil })
	if got, want := r.needsRestart(), "only a restart applies the change to max_tasks, store"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
	r.reload(func() (*config.Config, error) { return &config.Config{Store: "a", Sinks: oneSink(1).Sinks}, nil })
	if got := r.needsRestart(); got != "" {
		t.Errorf("with the keys changed back, got %q", got)
	}
}

func TestACatalogIsOpenedOnTheLatestFileAndFollowsReloads(t *testing.T) {
	store, err := sqlite.Open(t.Context(), filepath.Join(t.TempDir(), "t.db"), sqlite.Options{})
	must(t, err)
	defer func() { must(t, store.Close()) }()
	r := newReloader(newConfigFile(&config.Config{}), discard)
	before, after := oneSink(1), oneSink(2)
	r.reload(func() (*config.Config, error) { return before, nil })
	must(t, r.openCatalog(t.Context(), store))
	if r.snapshot().File != before {
		t.Error("the catalog missed a reload from before it was opened")
	}
	r.reload(func() (*config.Config, error) { return after, nil })
	if r.snapshot().File != after {
		t.Error("the catalog missed a reload")
	}
}
