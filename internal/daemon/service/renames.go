package service

import (
	"context"
	"encoding/json"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/triggerd/triggerd/internal/daemon/config"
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
