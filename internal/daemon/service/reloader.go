package service

import (
	"context"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/daemon/control"
)

// reloads is the configuration file as it was last accepted, and what came of the last attempt.
type reloads struct {
	reloading sync.Mutex
	latest    atomic.Pointer[config.Config]
	refusal   atomic.Pointer[error] // nil unless the last attempt failed
	reloaded  chan struct{}
}

func (s *Service) openCatalog(ctx context.Context) error {
	s.reloading.Lock()
	defer s.reloading.Unlock()
	current := s.untilRollback()
	catalog, err := control.Open(ctx, s.Store(), s.latest.Load())
	if err != nil {
		return err
	}
	s.catalog.Store(catalog)
	s.current = current
	for _, problem := range catalog.Snapshot().Problems() {
		s.log.Error("the file and the store disagree", "trigger", problem.Name, "reason", problem.Message)
	}
	return nil
}

// Reload takes up the streams, triggers and sinks that load returns. If that fails, or a stored trigger needs something
// that they lack, nothing changes. It logs the result.
func (s *Service) Reload(load func() (*config.Config, error)) {
	s.reloading.Lock()
	defer s.reloading.Unlock()
	file, err := load()
	if catalog := s.Catalog(); err == nil && catalog != nil {
		err = catalog.SetFile(file)
	}
	if err != nil {
		s.refusal.Store(&err)
		s.log.Error("the configuration was not reloaded, and nothing has changed", "error", err)
		return
	}
	s.refusal.Store(nil)
	s.latest.Store(file)
	signal(s.reloaded)
	s.log.Info("reloaded the configuration",
		"streams", len(file.Streams), "triggers", len(file.Triggers), "sinks", len(file.Sinks))
	if pending := s.needsRestart(); pending != "" {
		s.log.Warn(pending)
	}
}

// needsRestart says which of the file's changes are not in force, or is empty.
func (s *Service) needsRestart() string {
	was, is := s.config, s.latest.Load()
	var keys []string
	for key, changed := range map[string]bool{
		"store": was.Store != is.Store, "retention": was.Retention != is.Retention, "log": was.Log != is.Log,
		"http": !reflect.DeepEqual(was.HTTP, is.HTTP), "cluster": was.Cluster != is.Cluster,
		"shutdown_timeout": was.ShutdownTimeout != is.ShutdownTimeout, "drain_timeout": was.DrainTimeout != is.DrainTimeout,
		"stall_after": was.StallAfter != is.StallAfter, "max_tasks": was.MaxTasks != is.MaxTasks,
		"recorder": was.Unrecorded != is.Unrecorded,
	} {
		if changed {
			keys = append(keys, key)
		}
	}
	if slices.Sort(keys); len(keys) == 0 {
		return ""
	}
	return fmt.Sprintf("only a restart applies the change to %s", strings.Join(keys, ", "))
}
