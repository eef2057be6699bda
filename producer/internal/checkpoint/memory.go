package checkpoint

import (
	"context"
	"sync"
)

// Memory is checkpoints that last as long as the value does. The zero value is ready, and safe for concurrent use.
type Memory struct{ values sync.Map }

// LoadCheckpoint returns what was last saved under name, or nil.
func (m *Memory) LoadCheckpoint(_ context.Context, name string) ([]byte, error) {
	value, _ := m.values.Load(name)
	saved, _ := value.([]byte)
	return saved, nil
}

// SaveCheckpoint keeps value, and never fails.
func (m *Memory) SaveCheckpoint(_ context.Context, name string, value []byte) error {
	m.values.Store(name, value)
	return nil
}
