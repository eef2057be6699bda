// Package bounds has what the decoders share to keep a message within a stream's limits.
package bounds

import (
	"cmp"
	"fmt"

	"github.com/triggerd/triggerd/codec"
)

// MaxSchemaBytes bounds the text of a schema together with all that it refers to.
const MaxSchemaBytes = 4 << 20

// ErrSchemaTooLarge says that a schema is past [MaxSchemaBytes].
var ErrSchemaTooLarge = fmt.Errorf("with its references it is larger than the limit of %d MiB", MaxSchemaBytes>>20)

// MaxNameBytes bounds a name in a schema. The libraries copy the name of a scope for everything within it.
const MaxNameBytes = 512

// ErrNameTooLong says that a name is past [MaxNameBytes].
var ErrNameTooLong = fmt.Errorf("a name is longer than the limit of %d bytes", MaxNameBytes)

// OrDefault gives a limit that is zero the value which a stream has by default.
func OrDefault(limits codec.Limits) codec.Limits {
	return codec.Limits{MaxBytes: cmp.Or(limits.MaxBytes, 16<<20), MaxDepth: cmp.Or(limits.MaxDepth, 256)}
}

// TooLarge says that a result is past MaxBytes.
func TooLarge(limits codec.Limits) error {
	return fmt.Errorf("it expands past the limit of %d bytes", limits.MaxBytes)
}

// TooDeep says that a result is past MaxDepth.
func TooDeep(limits codec.Limits) error {
	return fmt.Errorf("it nests deeper than the limit of %d levels", limits.MaxDepth)
}

// ObjectCost is how many values a record, a message or a map counts as, since each takes a Go map.
const ObjectCost = 8

// A Budget counts the values of a message before a library decodes it. The libraries build the whole message in memory,
// and take no limit: one byte can stand for hundreds there, and in Avro so can none.
type Budget struct{ limit, spent int64 }

// NewBudget returns the budget for one message.
func NewBudget(limits codec.Limits) Budget {
	return Budget{limit: max(int64(limits.MaxBytes)/8, 1<<18)}
}

// Spend counts values. n must not be negative.
func (b *Budget) Spend(n int64) error {
	if n > b.limit-b.spent {
		return b.exceeded()
	}
	b.spent += n
	return nil
}

// Spent returns the count so far.
func (b *Budget) Spent() int64 { return b.spent }

func (b *Budget) exceeded() error {
	return fmt.Errorf("it expands past the limit of %d values", b.limit)
}
