package service

import (
	"context"
	"encoding/json"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/triggerd/triggerd/internal/daemon/cluster"
	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/daemon/report"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/producer"
)

const (
	// maxStreamNames bounds the names that are remembered for one stream's settings.
	maxStreamNames = 1000
	namesTimeout   = 5 * time.Second
)

// formerNames returns the names from which a stream has been renamed: those that had the very same settings, and are
// no longer configured. It also records the present name, for a later rename to find.
func formerNames(
	ctx context.Context, store producer.Checkpoints, log *slog.Logger, stream *config.Stream, all []config.Stream,
) ([]string, error) {
	ctx, cancel := context.WithTimeout(ctx, namesTimeout)
	defer cancel()
	checkpoint := fmt.Sprintf("stream-names:%016x", uint64(stream.Digest))
	stored, err := store.LoadCheckpoint(ctx, checkpoint)
	if err != nil {
		return nil, err
	}
	var names []string
	if stored != nil {
		if err := json.Unmarshal(stored, &names); err != nil {
			log.Warn("the record of a stream's former names is damaged, and begins afresh", "stream", stream.Name)
			names = nil
		}
	}
	if !slices.Contains(names, stream.Name) {
		names = append(names[max(len(names)+1-maxStreamNames, 0):], stream.Name)
		value, _ := json.Marshal(names) // strings cannot fail
		if err := store.SaveCheckpoint(ctx, checkpoint, value); err != nil {
			// The stream can run without it. After a rename, its parked messages would become dead letters.
			log.Warn("cannot record the stream's name", "stream", stream.Name, "error", err)
		}
	}
	return slices.DeleteFunc(names, func(name string) bool {
		return slices.ContainsFunc(all, func(configured config.Stream) bool { return configured.Name == name })
	}), nil
}

// awaitFormerOwner returns an error while a node holds the lease of a stream under one of its former names. The caller
// holds the lease of the new name, so of two nodes that try at once, at least one sees the other.
func awaitFormerOwner(ctx context.Context, store persist.Store, spec *unitSpec, formerNames []string) error {
	if !spec.isExclusive() || len(formerNames) == 0 {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, namesTimeout)
	defer cancel()
	view, err := cluster.Look(ctx, store)
	for _, name := range formerNames {
		if owner := view.Owners[report.StreamUnit(name)]; owner != "" {
			return fmt.Errorf("%w, which node %s holds under the stream's other name, %s", errLeased, owner, name)
		}
	}
	return err
}

// followsOn reports whether a spec takes over the messages or a trigger of a stream's old spec. It must not run until
// that has finished with them, or a message could fire under both names, and two units would write one trigger's state.
func followsOn(spec, old *unitSpec) bool {
	if spec.stream == nil || old.stream == nil || spec.key == old.key {
		return false
	}
	if spec.digest == old.digest || sharesClaim(spec.stream, old.stream) {
		return true
	}
	for name := range spec.triggers.All() {
		if _, shared := old.triggers.Get(name); shared {
			return true
		}
	}
	return false
}

func sharesClaim(a, b *config.Stream) bool {
	first, _ := a.Broker.(config.Claimer)
	second, _ := b.Broker.(config.Claimer)
	return config.Overlap(a.Broker, b.Broker) != "" || first != nil && second != nil &&
		slices.ContainsFunc(first.Claims(), func(claim string) bool { return slices.Contains(second.Claims(), claim) })
}
