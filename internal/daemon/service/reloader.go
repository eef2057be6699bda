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
	"github.com/triggerd/triggerd/internal/daemon/kinds/stores"
	"github.com/triggerd/triggerd/persist"
)

// A configFile is the configuration file as it was at the start, and as it was last accepted.
type configFile struct {
	initial *config.Config
	latest  atomic.Pointer[config.Config]
	// previous is the one before latest, or nil. Units go on using it until they have been restarted.
	previous atomic.Pointer[config.Config]
}

func newConfigFile(c *config.Config) *configFile {
	f := &configFile{initial: c}
	f.latest.Store(c)
	return f
}

// redact hides the secrets of all three versions, since the store and the HTTP server may go on using the initial ones.
func (f *configFile) redact(text string) string {
	if latest := f.latest.Load(); latest != f.initial {
		text = latest.Redact(text)
	}
	if previous := f.previous.Load(); previous != nil && previous != f.initial {
		text = previous.Redact(text)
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
	store      persist.Store                   // nil until the catalog is opened
	setToken   func(string)                    // nil without an HTTP server

	reloads, rotations outcome
	onDisk             atomic.Pointer[fileState] // of the files other than secrets
}

func newReloader(file *configFile, log *slog.Logger) *reloader {
	return &reloader{
		file: file, log: log, reloaded: make(chan struct{}, 1),
		reloads: outcome{
			done: "reloaded the configuration", refused: "the configuration was not reloaded, and nothing has changed",
		},
		rotations: outcome{done: "applied new secrets", refused: rotationRefused},
	}
}

// openCatalog reads the catalog afresh: at the start, and after each rollback of the store.
func (r *reloader) openCatalog(ctx context.Context, store persist.Store) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.store = store
	r.passOnCredentials()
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

// An outcome is that of the last attempt at one kind of change.
type outcome struct {
	// done and refused are for the log.
	done, refused string
	lastErr       atomic.Pointer[error]
}

func (o *outcome) err() error {
	if err := o.lastErr.Load(); err != nil {
		return *err
	}
	return nil
}

// reload is [Service.Reload].
func (r *reloader) reload(load func() (*config.Config, error)) {
	r.mu.Lock()
	defer r.mu.Unlock()
	file, err := load()
	if err = r.apply(file, err, &r.reloads); err != nil {
		r.log.Error(r.reloads.refused, "error", err)
	}
}

// replace applies what the watcher has loaded, unless a signal has replaced the configuration that it began from. The
// watcher tries again and again, so an error is logged only if it is new.
func (r *reloader) replace(from, next *config.Config, loadErr error, kind *outcome) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if from != r.latestFile() {
		return
	}
	last := kind.err()
	if err := r.apply(next, loadErr, kind); err != nil && (last == nil || last.Error() != err.Error()) {
		r.log.Error(kind.refused, "error", err)
	}
}

// apply takes the results of a load. The caller holds mu.
func (r *reloader) apply(file *config.Config, err error, kind *outcome) error {
	if catalog := r.catalog.Load(); err == nil && catalog != nil {
		err = catalog.SetFile(file)
	}
	kind.lastErr.Store(&err)
	if err != nil {
		return err
	}
	r.rotations.lastErr.Store(nil) // every load reads the secrets
	r.file.previous.Store(r.file.latest.Load())
	r.file.latest.Store(file)
	r.passOnCredentials()
	chans.Signal(r.reloaded)
	r.log.Info(kind.done, "streams", len(file.Streams), "triggers", len(file.Triggers), "sinks", len(file.Sinks))
	if pending := r.needsRestart(); pending != "" {
		r.log.Warn(pending)
	}
	return nil
}

// serving has new tokens passed on to the HTTP server.
func (r *reloader) serving(setToken func(string)) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.setToken = setToken
	r.passOnCredentials()
}

// passOnCredentials gives new secrets to the two parts that no reload restarts. The caller holds mu.
func (r *reloader) passOnCredentials() {
	initial, latest := r.file.initial, r.latestFile()
	if latest == initial {
		return
	}
	if r.setToken != nil && latest.RotatesToken(initial) {
		r.setToken(latest.HTTP.Token)
	}
	if store, ok := r.store.(interface{ SetCredentials(url string) error }); ok && latest.RotatesStore(initial) {
		if err := store.SetCredentials(latest.Store); err != nil {
			r.log.Error("the store keeps its old credentials", "error", err)
		}
	}
}

// storeLocation returns that of the store which the daemon began with, with its latest credentials.
func (r *reloader) storeLocation() stores.Location {
	if latest := r.latestFile(); latest.RotatesStore(r.file.initial) {
		return latest.StoreLocation()
	}
	return r.file.initial.StoreLocation()
}

// changedOnDisk warns of a file that differs from what is running, or is empty. A reload that failed says more.
func (r *reloader) changedOnDisk() string {
	state := r.onDisk.Load()
	current := state != nil && state.of == r.latestFile()
	if !current || state.changed == "" || state.of.ReloadOnChange || r.reloadErr() != nil {
		return ""
	}
	return state.changed + " has changed on disk since it was loaded; run `triggerd check`, and send SIGHUP to apply it"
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
func (r *reloader) reloadErr() error { return r.reloads.err() }

const rotationRefused = "a secret has changed, but the old ones stay in use"

// rotationErr returns why new secrets could not be applied, or nil.
func (r *reloader) rotationErr() error { return r.rotations.err() }

// needsRestart says which of the file's changes are not in force, or is empty.
func (r *reloader) needsRestart() string {
	was, is := r.file.initial, r.file.latest.Load()
	wasHTTP := was.HTTP
	if is.RotatesToken(was) {
		wasHTTP.Token = is.HTTP.Token
	}
	var keys []string
	for key, changed := range map[string]bool{
		"store":     was.Store != is.Store && !is.RotatesStore(was),
		"retention": was.Retention != is.Retention, "log": was.Log != is.Log,
		"http": !reflect.DeepEqual(wasHTTP, is.HTTP), "cluster": was.Cluster != is.Cluster,
		"shutdown_timeout": was.ShutdownTimeout != is.ShutdownTimeout, "drain_timeout": was.DrainTimeout != is.DrainTimeout,
		"stall_after": was.StallAfter != is.StallAfter, "max_tasks": was.MaxTasks != is.MaxTasks,
		"buffer_memory": was.BufferMemory != is.BufferMemory, "recorder": was.Unrecorded != is.Unrecorded,
		"max_connections": was.MaxConnections != is.MaxConnections,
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
