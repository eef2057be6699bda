package kafka

import (
	"context"
	"fmt"
	"slices"

	"github.com/triggerd/triggerd/producer"
)

// Advance implements [producer.Producer]. A fault at the broker never fails it: a commit is retried, and a message
// that could not be dead-lettered is redelivered.
func (s *source) Advance(ctx context.Context, batch []producer.Settled) error {
	gen, batch, err := latestGeneration(batch)
	if err != nil || len(batch) == 0 || !gen.partition.member.stillReading(gen) {
		return err
	}

	finished, rejects := s.sortOut(batch)
	written, fault := s.cluster.writeDeadLetters(ctx, batch, rejects)
	if s.cluster.compressor.FallBack([]error{fault}, s.findings) {
		rejects = rejects[written:]
		written, fault = s.cluster.writeDeadLetters(ctx, batch, rejects)
	}
	if fault != nil {
		finished = rejects[written]
	}
	gen.partition.member.advance(gen, batch, finished, fault)
	if fault != nil && ctx.Err() != nil {
		return fmt.Errorf("kafka: %w", fault)
	}
	return nil
}

// Redeliveries implements [producer.RedeliveryReporter]. A partition is read again from its barrier, so that is every
// message of an ended generation that the partition is not done with, whatever its own outcome.
func (s *source) Redeliveries(batch []producer.Settled) (again []*producer.Message) {
	first := receiptOf(batch[0].Message).generation
	if first == receiptOf(batch[len(batch)-1].Message).generation && first.partition.member.stillReading(first) {
		return nil
	}
	for _, settled := range batch {
		if r := receiptOf(settled.Message); r.generation.partition.member.isUndone(r) {
			again = append(again, settled.Message)
		}
	}
	return again
}

func (m *member) isUndone(r *receipt) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return !r.generation.isCurrent() && r.at.Offset >= r.generation.partition.done.Offset
}

// latestGeneration returns the end of the batch that belongs to the generation of its last message. A lane keeps the
// order of polling, so whatever precedes that is from generations that are over.
func latestGeneration(batch []producer.Settled) (*generation, []producer.Settled, error) {
	if len(batch) > 0 { // Looking only at the ends spares the processor's cache all the messages between.
		first, _ := batch[0].Message.Payload.(*receipt)
		last, _ := batch[len(batch)-1].Message.Payload.(*receipt)
		if first != nil && last != nil && first.generation == last.generation {
			return last.generation, batch, nil
		}
	}
	var latest *generation
	for i, settled := range slices.Backward(batch) {
		r, ok := settled.Message.Payload.(*receipt)
		if !ok {
			return nil, nil, fmt.Errorf("kafka: message %q did not come from this source", settled.Message.ID)
		}
		if latest != nil && r.generation != latest {
			return latest, batch[i+1:], nil
		}
		latest = r.generation
	}
	return latest, batch, nil
}

// sortOut returns how many messages precede the first to be redelivered, and which of those go to the dead-letter
// topic. Later rejects wait, as they will be read again. The report of a loss has no record to put there.
func (s *source) sortOut(batch []producer.Settled) (finished int, rejects []int) {
	for i := range batch {
		switch action := s.config.Policy.Decide(batch[i].Outcome); {
		case action == producer.Redeliver:
			return i, rejects
		case action == producer.DeadLetter && s.config.DeadLetterTopic != "" && receiptOf(batch[i].Message).lost == 0:
			rejects = append(rejects, i)
		}
	}
	return len(batch), rejects
}

func (m *member) stillReading(gen *generation) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return gen.isCurrent()
}

// advance settles the first finished messages of the batch, and raises the barrier at the next if there is one.
func (m *member) advance(gen *generation, batch []producer.Settled, finished int, fault error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if !gen.isCurrent() {
		return
	}
	p := gen.partition
	if finished > 0 {
		p.settle(receiptOf(batch[finished-1].Message).after(), finished)
	}
	if finished < len(batch) {
		p.raiseBarrier(receiptOf(batch[finished].Message).at)
		m.backOff(p, fault)
	}
	m.commitSoon(p)
}

// receiptOf takes a message that latestGeneration has returned.
func receiptOf(message *producer.Message) *receipt { return message.Payload.(*receipt) }
