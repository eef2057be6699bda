// Package webhook POSTs each event to a URL, with the event's ID in the header Idempotency-Key.
//
// A 2xx status delivers the event. 400, 413 and 422 refuse it for good, and 409 uses up one attempt. 408, 429, 502
// to 504 and the lack of an answer are the destination's trouble, and are waited out. So is every other status, unless
// an event keeps getting it while others are delivered. Retry-After is honoured, and redirects are not followed.
package webhook

import (
	"context"
	"maps"
	"net/http"
	"net/url"
	"time"

	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/sink"
	"github.com/triggerd/triggerd/sink/internal/httpconn"
	"github.com/triggerd/triggerd/sink/internal/sinkkit"
)

const idempotencyHeader = "Idempotency-Key"

// A Sink delivers to one URL. It is safe for concurrent use.
type Sink struct {
	client         *httpconn.Client
	url            *url.URL
	header         http.Header
	body           func(persist.Event) ([]byte, error)
	keys           [][]byte
	cloudEvents    *CloudEvents
	statusMeanings map[int]statusMeaning
}

// Tuning suggests single events, 16 at a time.
func (*Sink) Tuning() sink.Tuning { return sink.Tuning{BatchSize: 1, Concurrency: 16} }

// Deliver makes one request for each event, one at a time.
func (s *Sink) Deliver(ctx context.Context, batch *sink.Batch) error {
	return sinkkit.OneAtATime(batch.Events, func(i int) error { return s.post(ctx, batch.Events[i]) })
}

func (s *Sink) post(ctx context.Context, event persist.Event) error {
	header, id := maps.Clone(s.header), event.ID.String()
	header[idempotencyHeader] = []string{id}
	body, err := s.render(event, header)
	if err != nil {
		return err
	}
	if len(s.keys) > 0 {
		sign(header, s.keys, id, time.Now(), body)
	}
	reply, err := s.client.Do(ctx, httpconn.Request{Method: http.MethodPost, URL: s.url, Header: header, Body: body})
	if err != nil {
		return err
	}
	switch s.statusMeanings[reply.Status] {
	case delivered:
		return nil
	case refused:
		return sink.Refused(s.client.Failure(reply))
	case refusedForGood:
		return sink.Permanent(s.client.Failure(reply))
	case unavailable:
		return sink.Unavailable(s.client.Failure(reply))
	default:
		return s.client.Failure(reply)
	}
}

func (s *Sink) render(event persist.Event, header http.Header) ([]byte, error) {
	if s.cloudEvents == nil {
		return sinkkit.Render("body", s.body, sinkkit.JSON, event)
	}
	data, err := sinkkit.Render("body", s.body, sinkkit.Data, event)
	if err != nil {
		return nil, err
	}
	return s.cloudEvents.wrap(event, data, header)
}

// Close ends the idle connections.
func (s *Sink) Close(context.Context) error {
	s.client.Close()
	return nil
}
