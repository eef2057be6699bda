package kafka

import (
	"errors"
	"sync/atomic"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/triggerd/triggerd/budget"
)

const (
	// maxReadAhead bounds, after decompression, the fetches that the client holds and the ones that are being polled.
	maxReadAhead = 32 << 20
	// These bound one fetch from one broker, before decompression. A larger batch still arrives.
	leastFetchBytes, mostFetchBytes = 1 << 10, 4 << 20
	partitionFetchBytes             = 1 << 20
	// recordOverhead is about what the client spends on a record beside its content.
	recordOverhead = 160
)

var errNoRoom = errors.New("the batch is left for a later fetch, to bound the memory")

// A boundedDecompressor refuses batches once its room is used up. A fetch is bounded only in compressed bytes, and may
// expand a thousandfold. The client keeps what came before the refused batch, and fetches that again.
type boundedDecompressor struct {
	inner kgo.Decompressor
	room  atomic.Int64
	// refused is set at the first refusal.
	refused atomic.Bool
}

func newBoundedDecompressor(inner kgo.Decompressor, room int) *boundedDecompressor {
	d := &boundedDecompressor{inner: inner}
	d.room.Store(int64(max(room, 1)))
	return d
}

// Decompress implements [kgo.Decompressor].
func (d *boundedDecompressor) Decompress(src []byte, codec kgo.CompressionCodecType) ([]byte, error) {
	if d.room.Load() <= 0 {
		d.refused.Store(true)
		return nil, errNoRoom
	}
	out, err := d.inner.Decompress(src, codec)
	d.room.Add(-int64(len(out)))
	return out, err
}

// A readAhead keeps a member's fetches within its share of the budget. It sizes each fetch by how much the last ones
// expanded, and the decompressor catches those that expand more.
type readAhead struct {
	share        *budget.Share
	decompressor *boundedDecompressor
	// These measure the batches since the last call of noteTaken: as they were sent, and in memory.
	sent, expanded atomic.Int64
}

func newReadAhead(share *budget.Share, inner kgo.Decompressor) *readAhead {
	return &readAhead{share: share, decompressor: newBoundedDecompressor(inner, share.Limit(0, maxReadAhead)/2)}
}

// firstFetchBytes is the size of a fetch until one has been taken.
func (r *readAhead) firstFetchBytes() int32 { return clampFetch(r.decompressor.room.Load() / 8) }

// OnFetchBatchRead implements [kgo.HookFetchBatchRead].
func (r *readAhead) OnFetchBatchRead(_ kgo.BrokerMetadata, _ string, _ int32, batch kgo.FetchBatchMetrics) {
	if batch.NumRecords == 0 { // as for one that was refused
		return
	}
	overhead := int64(batch.NumRecords) * recordOverhead
	r.decompressor.room.Add(-overhead)
	r.sent.Add(int64(batch.CompressedBytes))
	r.expanded.Add(int64(batch.UncompressedBytes) + overhead)
}

// noteTaken is called when all that the client held has been taken from it. It makes room for the next fetches, and
// returns how large each broker's may be, or zero if nothing new is known.
func (r *readAhead) noteTaken(fetches, brokers int) (fetchBytes int32) {
	sent, expanded := r.sent.Swap(0), r.expanded.Swap(0)
	// Half of the limit is for what has just been taken, and half for what the client fetches meanwhile. Each half may
	// come to twice what the fetches of all the brokers aim at.
	brokers = max(brokers, fetches, 1)
	held := 4 * int(expanded) / max(fetches, 1) * brokers
	room := max(int64(r.share.Limit(min(held, maxReadAhead), maxReadAhead))/2, 1)
	r.decompressor.room.Store(room)
	if expanded == 0 {
		return 0
	}
	// The fetches aim at half of the room, since the client backs off from a partition whose first batch is refused.
	return clampFetch(room / 2 * sent / expanded / int64(brokers))
}

func clampFetch(bytes int64) int32 { return int32(min(max(bytes, leastFetchBytes), mostFetchBytes)) }
