// Package checkpoint helps sources keep small facts in the store's checkpoints.
package checkpoint

import (
	"context"
	"encoding/json"
	"fmt"

	"github.com/triggerd/triggerd/producer"
)

// Load fills in value from a checkpoint of JSON, and reports whether there is one.
func Load[T any](ctx context.Context, from producer.Checkpoints, name string, value *T) (bool, error) {
	saved, err := from.LoadCheckpoint(ctx, name)
	if err == nil && saved != nil {
		err = json.Unmarshal(saved, value)
	}
	if err != nil {
		return false, fmt.Errorf("loading checkpoint %q: %w", name, err)
	}
	return saved != nil, nil
}

// Save stores value as JSON.
func Save[T any](ctx context.Context, to producer.Checkpoints, name string, value T) error {
	encoded, err := json.Marshal(value)
	if err == nil {
		err = to.SaveCheckpoint(ctx, name, encoded)
	}
	if err != nil {
		return fmt.Errorf("saving checkpoint %q: %w", name, err)
	}
	return nil
}
