package triggers

import (
	"errors"
	"slices"
	"sync/atomic"

	"github.com/triggerd/triggerd/internal/parallel"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/route"
	"github.com/triggerd/triggerd/subscriber"
	"github.com/triggerd/triggerd/triggers/internal/inline"
)

const (
	// Messages are matched in blocks. No further block is begun after so many candidates, which bounds the memory for
	// hits, and the time before the first are stored.
	matchBlock         = 32
	candidatesPerChunk = 16384
	// A block is shorter if it could otherwise have more hits than this, as when a message is rejected by every rule.
	mostHitsPerBlock = 1 << 19

	// Work is measured in bytes to be validated. The work of a message, and of a candidate, is beside that of its body.
	workPerMessage   = 128
	workPerCandidate = 256
	// workPerGoroutine takes about a fifth of a millisecond, which is many times the cost of waking a core.
	workPerGoroutine = 256 << 10
)

// workOn estimates the work of validating or matching messages.
func workOn(messages []*producer.Message) int {
	work := len(messages) * workPerMessage
	for _, m := range messages {
		work += len(m.Body)
	}
	return work
}

// A hit is a row that has something to do with a message: to fire, to reject it with err, or to have it forwarded.
type hit struct {
	message int
	row     *row
	err     error
}

// A ruleMatcher finds the hits of a chunk's messages, on several cores. It changes nothing but the rows' counts.
type ruleMatcher struct {
	stream *stream
	// onCostly is called, from any goroutine, with a row whose condition has given up on a message.
	onCostly func(*row)

	scratch [parallel.MaxWorkers]*matchScratch
	blocks  [][]hit // those of the latest chunk, in order
	// candidatesEach is the average for a message of the last chunk.
	candidatesEach int
}

// A matchScratch is the working memory of one goroutine.
type matchScratch struct {
	matcher route.Matcher
	ids     []int
	call    Call
	hits    []hit
}

// match finds the hits of the first messages of a chunk, and returns how many messages that is. The hits are valid
// until release.
func (x *ruleMatcher) match(table ruleTable, chunk *subscriber.Chunk) (blocks [][]hit, done int) {
	messages := chunk.Messages()
	work := workOn(messages) + len(messages)*x.candidatesEach*workPerCandidate
	length := min(max(mostHitsPerBlock/table.count, 1), matchBlock)
	count := (len(messages) + length - 1) / length
	x.blocks = slices.Grow(x.blocks[:0], count)[:count]
	var candidates atomic.Int64
	workers := 1
	if table.routes.Concurrent() {
		workers = parallel.Workers(work, workPerGoroutine)
	}
	done = parallel.Blocks(len(messages), length, workers, func(worker, start, end int) bool {
		if x.scratch[worker] == nil {
			x.scratch[worker] = &matchScratch{call: Call{Stream: x.stream.name, Format: x.stream.format}}
		}
		s := x.scratch[worker]
		first, found := len(s.hits), 0
		for i := start; i < end; i++ {
			if !chunk.IsRefused(i) {
				found += x.matchMessage(s, &table, i, messages[i])
			}
		}
		x.blocks[start/length] = s.hits[first:]
		return candidates.Add(int64(found)) < candidatesPerChunk
	})
	x.candidatesEach = int(candidates.Load()) / done
	return x.blocks, done
}

// matchMessage adds the hits of one message to s, and returns how many candidates it had.
func (x *ruleMatcher) matchMessage(s *matchScratch, table *ruleTable, index int, m *producer.Message) int {
	// After an error every row is a candidate.
	s.ids, _ = s.matcher.Match(s.ids[:0], table.routes, route.Input{Message: m})
	s.call.Message = m
	for _, id := range s.ids {
		r := table.rows.Get(id)
		if r.entry.own.Load() != nil {
			s.hits = append(s.hits, hit{index, r, inline.ErrNotQuick})
			continue
		}
		matches, err := r.rule.Matches(&s.call)
		if !matches && err == nil {
			r.calls.Add(1)
			continue
		}
		s.hits = append(s.hits, hit{index, r, err})
		if errors.Is(err, inline.ErrNotQuick) {
			x.onCostly(r) // at once, or the rule would use up its time on each of the chunk's messages
		}
	}
	return len(s.ids)
}

// release drops the pointers to messages and rows, and the memory of an unusually large chunk.
func (x *ruleMatcher) release() {
	clear(x.blocks)
	for _, s := range x.scratch {
		if s == nil {
			continue
		}
		clear(s.hits)
		s.hits, s.call.Message = s.hits[:0], nil
		if cap(s.hits) > 2*candidatesPerChunk {
			s.hits = nil
		}
	}
}
