package triggers

import (
	"cmp"
	"errors"
	"fmt"
	"sync/atomic"
	"unicode/utf8"

	"github.com/triggerd/triggerd/internal/contain"
	"github.com/triggerd/triggerd/internal/findings/idreuse"
	"github.com/triggerd/triggerd/internal/jsondoc"
	"github.com/triggerd/triggerd/internal/parallel"
	"github.com/triggerd/triggerd/producer"
)

// A screener finds the messages of a stream that no trigger should see, and gives the others their identity. It is safe
// for concurrent use.
type screener struct {
	format                 Format
	maxBodyBytes, maxDepth int
	identity               func(*producer.Message) (string, error) // may be nil

	// An identity that does not tell messages apart, such as a field that publishers leave empty, is reported to
	// onReusedID.
	ids        idreuse.Detector
	onReusedID func(id string)
}

func newScreener(config Stream, onReusedID func(id string)) *screener {
	return &screener{
		format: config.Format, maxBodyBytes: config.MaxBodyBytes, maxDepth: config.MaxDepth,
		identity: config.Identity, onReusedID: onReusedID,
	}
}

var errNoID = errors.New("the source gave a message with no ID, which could not be told from any other")

// screen returns nil if every message is admitted, and otherwise the refusal, or nil, for each.
func (s *screener) screen(batch []*producer.Message) (refusals []error, err error) {
	if allValid := s.checkInParallel(batch); allValid && s.identity == nil {
		return nil, nil
	}
	for i, m := range batch {
		if m.ID == "" {
			return nil, errNoID
		}
		refusal := s.admit(m)
		if refusal == nil {
			continue
		}
		if refusals == nil {
			refusals = make([]error, len(batch))
		}
		refusals[i] = refusal
	}
	return refusals, nil
}

// checkInParallel checks a large batch on several cores, and reports whether it has found all of it in order. A message
// remembers what was found, so checking it again is quick.
func (s *screener) checkInParallel(batch []*producer.Message) (allValid bool) {
	work := workOn(batch)
	workers := parallel.Workers(work, workPerGoroutine)
	if workers == 1 {
		return false
	}
	const blockWork = 16 << 10
	var faulty atomic.Bool
	parallel.Blocks(len(batch), 1+blockWork/(work/len(batch)), workers, func(_, start, end int) bool {
		for _, m := range batch[start:end] {
			if m.ID == "" || m.Defect != nil || s.checkBody(m) != nil {
				faulty.Store(true)
			}
		}
		return true
	})
	return !faulty.Load()
}

// admit returns why a message is refused, or else replaces its ID with the stream's identity for it.
func (s *screener) admit(m *producer.Message) error {
	if m.Defect != nil {
		return m.Defect
	}
	if err := s.checkBody(m); err != nil || s.identity == nil || m.Parent != nil {
		return err
	}
	return contain.Call(func() error { return s.identify(m) })
}

func (s *screener) identify(m *producer.Message) error {
	id, err := s.identity(m)
	if err != nil {
		return fmt.Errorf("id: %w", err)
	}
	if id == "" {
		return nil
	}
	m.ID = id
	if s.ids.IsReused(id, m.Body) {
		s.onReusedID(id)
	}
	return nil
}

// checkBody returns why a body is too large, or not in the stream's format.
func (s *screener) checkBody(m *producer.Message) error {
	if err := s.checkSize("body", m.Body); err != nil {
		return err
	}
	jsondoc.SetDepthLimit(m, s.maxDepth)
	switch s.format {
	case JSON:
		doc, err := jsondoc.Of(m, m.Body)
		if err != nil {
			return err
		}
		if doc.Depth() > s.maxDepth {
			return fmt.Errorf("the body is nested %d deep, over the limit of %d", doc.Depth(), s.maxDepth)
		}
	case Text:
		if !utf8.Valid(m.Body) {
			return errors.New("the body is not text: it " + cmp.Or(jsondoc.Foreign(m.Body), "is not valid UTF-8"))
		}
	case Bytes:
	}
	return nil
}

func (s *screener) checkSize(what string, content []byte) error {
	if len(content) > s.maxBodyBytes {
		return fmt.Errorf("the %s has %d bytes, over the limit of %s", what, len(content), sizeText(s.maxBodyBytes))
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
