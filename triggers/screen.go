package triggers

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"
	"unicode/utf8"

	"github.com/triggerd/triggerd/internal/contain"
	"github.com/triggerd/triggerd/internal/jsondoc"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/producer"
)

// deadLettersPerChange keeps a batch of nothing but bad messages from becoming one huge transaction.
const deadLettersPerChange = 1000

// A batch of backlogBatch messages shows that they are queueing at the broker. The few events among them then wait for
// backlogGathering to share a commit, as committing each at once would take a fifth of the processors' time.
const (
	backlogBatch     = 512
	backlogGathering = 15 * time.Millisecond
)

// screen refuses the messages that no trigger should see, and returns once their dead letters are stored.
func (s *stream) screen(ctx context.Context, batch []*producer.Message) ([]error, error) {
	s.progress.NotePoll()
	var refusals []error
	var letters []persist.DeadLetter
	for i, m := range batch {
		if m.ID == "" {
			return nil, errors.New("the source gave a message with no ID, which could not be told from any other")
		}
		refusal := s.admit(m)
		if refusal == nil {
			continue
		}
		if refusals == nil {
			refusals = make([]error, len(batch))
		}
		refusals[i] = refusal
		letters = append(letters, s.origin("", m).deadLetter(m, refusal.Error()))
	}
	if tell := s.runner.config.OnReceive; tell != nil {
		tell(s.name, batch)
	}
	if len(batch) >= backlogBatch {
		s.runner.output.Gather(backlogGathering)
	}
	s.health.notePolled(batch[len(batch)-1].Time)
	if s.memory.notePolled(len(batch)) {
		s.ageMemories()
	}

	for some := range slices.Chunk(letters, deadLettersPerChange) {
		if err := s.runner.output.Write(ctx, persist.Change{DeadLetters: some}); err != nil {
			return nil, fmt.Errorf("store dead letters: %w", err)
		}
	}
	return refusals, nil
}

func (s *stream) admit(m *producer.Message) error {
	if m.Defect != nil {
		return m.Defect
	}
	if err := s.checkBody(m); err != nil || s.Identity == nil {
		return err
	}
	return contain.Call(func() error {
		id, err := s.Identity(m)
		if err != nil {
			return fmt.Errorf("id: %w", err)
		}
		if id != "" {
			m.ID = id
			s.warnOfReusedID(m)
		}
		return nil
	})
}

// warnOfReusedID notices an identity that does not tell messages apart, such as a field that publishers leave empty.
func (s *stream) warnOfReusedID(m *producer.Message) {
	if s.ids.IsReused(m.ID, m.Body) {
		s.findings.Warn("reused ID", fmt.Sprintf("messages with different bodies have the id %.100q; all but the first are "+
			"taken for copies, and fire nothing", m.ID))
	}
}

func (s *stream) checkBody(m *producer.Message) error {
	if len(m.Body) > s.MaxBodyBytes {
		return fmt.Errorf("the body has %d bytes, over the limit of %s", len(m.Body), sizeText(s.MaxBodyBytes))
	}
	switch s.Format {
	case JSON:
		doc, err := jsondoc.Of(m, m.Body)
		if err != nil {
			return err
		}
		if doc.Depth() > s.MaxDepth {
			return fmt.Errorf("the body is nested %d deep, over the limit of %d", doc.Depth(), s.MaxDepth)
		}
	case Text:
		if !utf8.Valid(m.Body) {
			return errors.New("the body is not text: it is not valid UTF-8")
		}
	case Bytes:
	}
	return nil
}

func sizeText(bytes int) string {
	const mebibyte = 1 << 20
	if bytes%mebibyte == 0 {
		return fmt.Sprintf("%d MiB", bytes/mebibyte)
	}
	return fmt.Sprintf("%d bytes", bytes)
}
