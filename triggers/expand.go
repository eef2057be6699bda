package triggers

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/triggerd/triggerd/broker"
	"github.com/triggerd/triggerd/codec"
	"github.com/triggerd/triggerd/internal/contain"
	"github.com/triggerd/triggerd/internal/parallel"
	"github.com/triggerd/triggerd/internal/retry"
	"github.com/triggerd/triggerd/producer"
)

// This file is the stage that decodes and splits. A stream with neither a Decoder nor a Split has none of it on its
// way.

const (
	// The messages that are expanded together end once they have made this much.
	chunkMessages = 4096
	chunkBytes    = 4 << 20
	// A chunk is decoded by one goroutine for each so many messages. Each may hold a body of the largest size.
	messagesPerDecoder = 32
	maxDecoders        = 4
	// decodeTimeout is for one chunk.
	decodeTimeout = 30 * time.Second
)

// An expander turns a polled message into those that triggers see. It is safe for concurrent use.
type expander struct {
	screener *screener
	decoder  codec.Decoder                             // may be nil
	split    func(*producer.Message) ([][]byte, error) // may be nil
	maxParts int
	outage   atomic.Pointer[error] // nil unless the stream is waiting for its decoder
}

func (e *expander) isNeeded() bool { return e.decoder != nil || e.split != nil }

// A decoding is a decoded message, or else why it is refused, or else why it must be tried again.
type decoding struct {
	whole            *producer.Message
	refusal, failure error
}

// prepare does the part of expanding that needs no order. It does not change the message.
func (e *expander) prepare(ctx context.Context, m *producer.Message) decoding {
	if m.ID == "" {
		return decoding{failure: errNoID}
	}
	whole, err := e.decode(ctx, m)
	switch {
	case err == nil:
		return decoding{whole: whole, refusal: e.screener.checkBody(whole)}
	case errors.Is(err, codec.ErrUnavailable) || ctx.Err() != nil:
		return decoding{failure: err}
	}
	return decoding{refusal: err}
}

// finish calls the stream's Identity and Split, which get a batch's messages one at a time and in order. It returns
// an error only if the message can be neither given to triggers nor refused.
func (e *expander) finish(d decoding) (broker.Expansion, error) {
	if d.failure != nil {
		return broker.Expansion{}, d.failure
	}
	whole, err := d.whole, d.refusal
	if err == nil {
		err = e.screener.admit(whole)
	}
	switch {
	case err != nil:
		return broker.Expansion{Refusal: err}, nil //nolint:nilerr // A refusal is a result.
	case e.split == nil || whole.Parent != nil:
		return broker.Expansion{Messages: []*producer.Message{whole}}, nil
	}
	parts, err := e.partsOf(whole)
	if err != nil {
		return broker.Expansion{Refusal: fmt.Errorf("split: %w", err)}, nil
	}
	return broker.Expansion{Messages: parts, Split: true}, nil
}

// decode returns a new message. One that is a part already, which only a simulation is given, is left as it is.
func (e *expander) decode(ctx context.Context, m *producer.Message) (*producer.Message, error) {
	decoded := codec.Decoded{Key: m.Key, Body: m.Body}
	err := m.Defect
	if err == nil {
		err = e.screener.checkSize("body", m.Body)
	}
	if err == nil && e.decoder != nil && m.Parent == nil {
		limits := codec.Limits{MaxBytes: e.screener.maxBodyBytes, MaxDepth: e.screener.maxDepth}
		err = contain.Call(func() (err error) {
			decoded, err = e.decoder.Decode(ctx, m, limits)
			return err
		})
	}
	if err == nil && len(decoded.Key) > len(m.Key) {
		err = e.screener.checkSize("decoded key", decoded.Key)
	}
	if err != nil {
		return nil, err
	}
	whole := m.With(decoded.Key, decoded.Body)
	whole.Parent = m.Parent
	return whole, nil
}

// partsOf refuses the whole message if any part is at fault, so that a retry of its dead letter repeats no sibling.
func (e *expander) partsOf(whole *producer.Message) ([]*producer.Message, error) {
	var bodies [][]byte
	err := contain.Call(func() (err error) {
		bodies, err = e.split(whole)
		return err
	})
	if err != nil {
		return nil, err
	}
	if len(bodies) > e.maxParts {
		return nil, fmt.Errorf("the message has more parts than the limit of %d", e.maxParts)
	}
	parts, bytes := make([]*producer.Message, len(bodies)), 0
	for i, body := range bodies {
		bytes += len(body)
		if bytes > e.screener.maxBodyBytes {
			return nil, fmt.Errorf("the parts together are over the limit of %s", sizeText(e.screener.maxBodyBytes))
		}
		part := whole.With(whole.Key, body)
		part.ID, part.Parent = strconv.Itoa(i)+"/"+whole.ID, whole
		if err := e.screener.checkBody(part); err != nil {
			return nil, fmt.Errorf("part %d: %w", i, err)
		}
		parts[i] = part
	}
	return parts, nil
}

// expandChunk expands the first of some messages, and as many more as fit in a chunk and need no waiting.
func (e *expander) expandChunk(ctx context.Context, batch []*producer.Message) (chunk []broker.Expansion, _ error) {
	ctx, cancel := context.WithTimeout(ctx, decodeTimeout)
	defer cancel()
	var ahead []decoding
	if e.split == nil { // Parts can end a chunk at any message, and the work on the later ones would be wasted.
		ahead = e.prepareInParallel(ctx, batch)
		batch = batch[:len(ahead)]
	}
	chunk = make([]broker.Expansion, 0, min(len(batch), chunkMessages))
	for messages, bytes := 0, 0; len(chunk) < len(batch) && messages < chunkMessages && bytes < chunkBytes; {
		var next decoding
		if ahead != nil {
			next = ahead[len(chunk)]
		} else {
			next = e.prepare(ctx, batch[len(chunk)])
		}
		expansion, err := e.finish(next)
		if err != nil && len(chunk) == 0 {
			return nil, err
		} else if err != nil {
			break
		}
		chunk = append(chunk, expansion)
		messages += max(len(expansion.Messages), 1)
		for _, m := range expansion.Messages {
			bytes += m.Size()
		}
		if expansion.Split && len(expansion.Messages) > 0 {
			bytes += expansion.Messages[0].Parent.Size()
		}
	}
	return chunk, nil
}

// prepareInParallel prepares the first of some messages, and as many more as fit in a chunk.
func (e *expander) prepareInParallel(ctx context.Context, batch []*producer.Message) []decoding {
	decodings := make([]decoding, min(len(batch), chunkMessages))
	var bytes atomic.Int64
	workers := min(parallel.Workers(len(decodings), messagesPerDecoder), maxDecoders)
	done := parallel.Blocks(len(decodings), 1, workers, func(_, i, _ int) bool {
		d := e.prepare(ctx, batch[i])
		decodings[i] = d
		return d.failure == nil && (d.whole == nil || bytes.Add(int64(d.whole.Size())) < chunkBytes)
	})
	return decodings[:done]
}

func (e *expander) err() error {
	if err := e.outage.Load(); err != nil {
		return *err
	}
	return nil
}

// expandAndReceive is the stream's [broker.Stream.Expand]. It waits for as long as the decoder is unavailable.
func (s *stream) expandAndReceive(ctx context.Context, batch []*producer.Message) ([]broker.Expansion, error) {
	defer s.expander.outage.Store(nil)
	for backoff := retry.New(100*time.Millisecond, 5*time.Second); ; {
		chunk, err := s.expander.expandChunk(ctx, batch)
		switch {
		case err == nil:
			s.expander.outage.Store(nil)
			return chunk, s.receiveExpanded(ctx, batch, chunk)
		case errors.Is(err, errNoID):
			return nil, err
		case ctx.Err() == nil:
			s.noteDecoderOutage(err)
		}
		if err := retry.Sleep(ctx, backoff.NextBackOff()); err != nil {
			return nil, err
		}
	}
}

func (s *stream) noteDecoderOutage(cause error) {
	err := fmt.Errorf("stream %q: %w", s.name, cause)
	if s.expander.outage.Swap(&err) == nil {
		s.log.Warn("cannot decode just now, so the stream waits", "error", cause)
	}
	s.monitor.NoteTriggerFailure(err)
}

// errUnexamined stands for a refusal where a message has no parts, whose fields are not those that triggers read.
var errUnexamined = errors.New("the message has no parts")

// receiveExpanded is receive for messages that have been expanded. One that was refused is stored as it was polled.
func (s *stream) receiveExpanded(ctx context.Context, polled []*producer.Message, chunk []broker.Expansion) error {
	messages, refusals := make([]*producer.Message, 0, len(chunk)), make([]error, 0, len(chunk))
	for i, expansion := range chunk {
		for _, m := range expansion.Messages {
			messages, refusals = append(messages, m), append(refusals, nil)
		}
		if len(expansion.Messages) == 0 {
			messages, refusals = append(messages, polled[i]), append(refusals, cmp.Or(expansion.Refusal, errUnexamined))
		}
	}
	return s.receiveScreened(ctx, messages, refusals)
}
