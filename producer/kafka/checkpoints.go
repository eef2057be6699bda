package kafka

import (
	"context"
	"encoding/json"
	"fmt"
	"sync"

	"github.com/triggerd/triggerd/producer"
)

// loadJSON fills in value from a checkpoint, and reports whether there is one.
func loadJSON[T any](ctx context.Context, from producer.Checkpoints, name string, value *T) (bool, error) {
	saved, err := from.LoadCheckpoint(ctx, name)
	if err == nil && saved != nil {
		err = json.Unmarshal(saved, value)
	}
	if err != nil {
		return false, fmt.Errorf("loading checkpoint %q: %w", name, err)
	}
	return saved != nil, nil
}

func saveJSON[T any](ctx context.Context, to producer.Checkpoints, name string, value T) error {
	encoded, err := json.Marshal(value)
	if err == nil {
		err = to.SaveCheckpoint(ctx, name, encoded)
	}
	if err != nil {
		return fmt.Errorf("saving checkpoint %q: %w", name, err)
	}
	return nil
}

// memoryCheckpoints stands in for [Config.Checkpoints]. It lasts as long as its opener.
type memoryCheckpoints struct{ values sync.Map }

func (m *memoryCheckpoints) LoadCheckpoint(_ context.Context, name string) ([]byte, error) {
	value, _ := m.values.Load(name)
	saved, _ := value.([]byte)
	return saved, nil
}

func (m *memoryCheckpoints) SaveCheckpoint(_ context.Context, name string, value []byte) error {
	m.values.Store(name, value)
	return nil
}
