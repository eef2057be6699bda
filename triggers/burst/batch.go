package burst

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"github.com/triggerd/triggerd/triggers"
)

// maxBatchBytes closes a batch early, so that its event stays a size that can be delivered.
const maxBatchBytes = 4 << 20

// BatchConfig describes a [Batch].
type BatchConfig struct {
	Messages
	// Size is the number of messages that fills a batch. The default is 1000. A batch is also full at 4 MiB.
	Size int
	// MaxWait is how long after its first message a batch fires, full or not. It is required.
	MaxWait time.Duration

	_ [0]func() // not comparable, so that fields of any type can be added
}

// A Batch gathers each key's messages. The data of its event has "count", and "items", their data in order.
type Batch struct {
	grouping
	size    int
	maxWait time.Duration
}

// NewBatch checks the configuration and reports every mistake.
func NewBatch(config BatchConfig) (*Batch, error) {
	g, err := newGrouping("batch", config.Messages, "max_wait", config.MaxWait)
	if config.Size < 0 {
		err = errors.Join(err, errors.New("size: must be more than zero"))
	}
	if err != nil {
		return nil, err
	}
	return &Batch{g, cmp.Or(config.Size, 1000), config.MaxWait}, nil
}

// Handle implements [triggers.Trigger].
func (b *Batch) Handle(_ context.Context, call *triggers.Call) error {
	return b.take(call, func(key string, data []byte) {
		state, ok := running(call, key, fireItems)
		if !ok {
			state.Timer = call.Received().Add(b.maxWait)
			state.AfterCatchUp = true
		}
		state.Value = appendItem(state.Value, data)
		if countItems(state.Value) >= b.size || len(state.Value) >= maxBatchBytes {
			fireItems(call, key, state.Value)
		} else {
			call.Save(key, state)
		}
	})
}

// HandleTimer implements [triggers.Timed].
func (b *Batch) HandleTimer(_ context.Context, call *triggers.Call, timer triggers.Timer) error {
	finishByTimer(call, timer, fireItems)
	return nil
}

// appendItem adds an item's length, its data, and the count so far. Only ever appending lets the store write each
// item once, and keeps the count at the end.
func appendItem(items, data []byte) []byte {
	count := countItems(items) + 1
	items = append(binary.BigEndian.AppendUint32(items, uint32(len(data))), data...)
	return binary.BigEndian.AppendUint32(items, uint32(count))
}

func countItems(items []byte) int {
	if len(items) == 0 {
		return 0
	}
	return int(binary.BigEndian.Uint32(items[len(items)-4:]))
}

func fireItems(call *triggers.Call, key string, items []byte) {
	data := fmt.Appendf(make([]byte, 0, len(items)+32), `{"count":%d,"items":[`, countItems(items))
	for len(items) > 0 {
		end := 4 + binary.BigEndian.Uint32(items)
		data = append(data, items[4:end]...)
		data = append(data, ',')
		items = items[end+4:]
	}
	call.Fire(triggers.Event{Key: []byte(key), Data: append(data[:len(data)-1], "]}"...)})
	call.Delete(key)
}
