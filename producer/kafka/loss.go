package kafka

import (
	"fmt"
	"time"

	"github.com/triggerd/triggerd/producer"
)

// A loss is offsets that the broker deleted before the group read them, from first up to but not including end.
//
// The consumer moves to the start of the log in silence. So the member notices the jump, and polls a message with a
// defect in the place of the records. That becomes a dead letter, and the group commits past the loss only then.
type loss struct {
	first, end int64
	// unsure is set if the first of them may have been read after all.
	unsure bool
}

// noteLoss queues a report if the partition resumes at an offset beyond where it was. The caller holds mu, and is poll.
func (m *member) noteLoss(p *partition, resumesAt int64) {
	if g := p.current; g != nil && g.fetched >= 0 && g.fetched < resumesAt {
		m.unpolled = append(m.unpolled, run{generation: g, lost: loss{g.fetched, resumesAt, g.unsure}})
		g.fetched, g.unsure = resumesAt, false
	}
}

// reportLoss returns the message that stands for a run's lost records. The caller holds mu.
func (m *member) reportLoss(r run) *producer.Message {
	p := r.generation.partition
	p.readTo(position{Epoch: -1, Offset: r.lost.end}, 1)
	err := fmt.Errorf("lost from partition %s before group %q read them: offsets %d to %d, by retention or deletion",
		p.lane, m.config.Group, r.lost.first, r.lost.end-1)
	if r.lost.unsure {
		err = fmt.Errorf("%w; the group has no commit, so some may have been read just before a crash", err)
	}
	m.findings.Incident("loss "+p.lane, err.Error())
	return &producer.Message{
		ID:   fmt.Sprintf("%slost-%d-%d", p.idPrefix, r.lost.first, r.lost.end-1),
		Lane: p.lane, Time: time.Now(), Defect: err,
		Payload: &receipt{
			generation: r.generation, at: position{Epoch: -1, Offset: r.lost.first}, lost: r.lost.end - r.lost.first,
		},
	}
}

// warnOfTruncation reports a log that has lost records from its end. The member cannot tell which of the offsets that
// are used again had been stored, so their IDs stay the same.
func (m *member) warnOfTruncation(name partitionName, end, reached int64) {
	m.findings.Incident("truncation "+name.String(), fmt.Sprintf(
		"the broker has lost records: partition %s went back from offset %d to %d. New records at those offsets have the "+
			"IDs of the old ones, and are taken for copies unless the stream has an id expression", name, reached, end))
}
