package service

import (
	"context"
	"log/slog"
	"reflect"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/triggerd/triggerd/internal/chans"
	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/daemon/control"
	"github.com/triggerd/triggerd/internal/retry"
	"github.com/triggerd/triggerd/persist"
)

// A configFile is the configuration file as it was at the start, and as it was last accepted.
type configFile struct {
	initial *config.Config
	latest  atomic.Pointer[config.Config]
}

func newConfigFile(c *config.Config) *configFile {
	f := &configFile{initial: c}
	f.latest.Store(c)
	return f
}

// redact hides the secrets of both versions, since the store and the HTTP server go on using the initial ones.
func (f *configFile) redact(text string) string {
	if latest := f.latest.Load(); latest != f.initial {
		text = latest.Redact(text)
	}
	return f.initial.Redact(text)
}

// A reloader owns the configuration that the daemon should be running: the file, and the catalog that joins it with
// the store's triggers. It is safe for concurrent use.
type reloader struct {
	file     *configFile
	log      *slog.Logger
	reloaded chan struct{} // signalled after each reload that is accepted

	// mu is held while the file or the catalog is replaced. Otherwise a new catalog could be opened on a file that a
	// reload is just replacing, and that reload would be lost.
	mu         sync.Mutex
	catalog    atomic.Pointer[control.Catalog] // nil until it has been read
	catalogCtx context.Context                 // see untilRollback
	lastErr    atomic.Pointer[error]           // nil unless the last reload failed
	changed    atomic.Pointer[changedFile]     // nil unless a file differs from what was loaded
}

func newReloader(file *configFile, log *slog.Logger) *reloader {
	return &reloader{file: file, log: log, reloaded: make(chan struct{}, 1)}
}

// openCatalog reads the catalog afresh: at the start, and after each rollback of the store.
func (r *reloader) openCatalog(ctx context.Context, store persist.Store) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	catalogCtx := untilNextRollback(store) // taken first, so that a rollback during the reading also ends it
	catalog, err := control.Open(ctx, store, r.file.latest.Load())
	if err != nil {
		return err
	}
	r.catalog.Store(catalog)
	r.catalogCtx = catalogCtx
	for _, problem := range catalog.Snapshot().Problems() {
		r.log.Error("the file and the store disagree", "trigger", problem.Name, "reason", problem.Message)
	}
	return nil
}

// untilRollback returns a context that ends if the store goes back from where the catalog was read. Only the goroutine
// that calls openCatalog may call it.
func (r *reloader) untilRollback() context.Context { return r.catalogCtx }

// reload is [Service.Reload].
func (r *reloader) reload(load func() (*config.Config, error)) {
	r.mu.Lock()
	defer r.mu.Unlock()
	file, err := load()
	if catalog := r.catalog.Load(); err == nil && catalog != nil {
		err = catalog.SetFile(file)
	}
	if err != nil {
		r.lastErr.Store(&err)
		r.log.Error("the configuration was not reloaded, and nothing has changed", "error", err)
		return
	}
	r.lastErr.Store(nil)
	r.file.latest.Store(file)
	chans.Signal(r.reloaded)
	r.log.Info("reloaded the configuration",
		"streams", len(file.Streams), "triggers", len(file.Triggers), "sinks", len(file.Sinks))
	if pending := r.needsRestart(); pending != "" {
		r.log.Warn(pending)
	}
}

// A changedFile is one of a configuration's files that is no longer as it was read.
type changedFile struct {
	of   *config.Config
	path string
}

// watchFiles compares the configuration's files with what was loaded, until ctx ends.
func (r *reloader) watchFiles(ctx context.Context) {
	for retry.Sleep(ctx, watchPeriod) == nil {
		file := r.latestFile()
		var changed *changedFile
		for i := range file.Sources {
			if file.Sources[i].HasChanged() {
				changed = &changedFile{file, file.Sources[i].Path}
				break
			}
		}
		r.changed.Store(changed)
	}
}

// changedOnDisk warns of a file that differs from what is running, or is empty. A reload that failed says more.
func (r *reloader) changedOnDisk() string {
	changed := r.changed.Load()
	if changed == nil || changed.of != r.latestFile() || r.reloadErr() != nil {
		return ""
	}
	return changed.path + " has changed on disk since it was loaded; run `triggerd check`, and send SIGHUP to apply it"
}

func (r *reloader) latestFile() *config.Config { return r.file.latest.Load() }

// snapshot returns nil until the catalog has been read.
func (r *reloader) snapshot() *control.Snapshot {
	if catalog := r.catalog.Load(); catalog != nil {
		return catalog.Snapshot()
	}
	return nil
}

// reloadErr returns why the last reload failed, or nil.
func (r *reloader) reloadErr() error {
	if err := r.lastErr.Load(); err != nil {
		return *err
	}
	return nil
}

// needsRestart says which of the file's changes are not in force, or is empty.
func (r *reloader) needsRestart() string {
	was, is := r.file.initial, r.file.latest.Load()
	var keys []string
	for key, changed := range map[string]bool{
		"store": was.Store != is.Store, "retention": was.Retention != is.Retention, "log": was.Log != is.Log,
		"http": !reflect.DeepEqual(was.HTTP, is.HTTP), "cluster": was.Cluster != is.Cluster,
		"shutdown_timeout": was.ShutdownTimeout != is.ShutdownTimeout, "drain_timeout": was.DrainTimeout != is.DrainTimeout,
		"stall_after": was.StallAfter != is.StallAfter, "max_tasks": was.MaxTasks != is.MaxTasks,
		"buffer_memory": was.BufferMemory != is.BufferMemory, "recorder": was.Unrecorded != is.Unrecorded,
	} {
		if changed {
			keys = append(keys, key)
		}
	}
	if len(keys) == 0 {
		return ""
	}
	slices.Sort(keys)
	return "only a restart applies the change to " + strings.Join(keys, ", ")
}
