package api

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"time"

	"github.com/triggerd/triggerd/persist"
)

const (
	keepAlivePeriod = 15 * time.Second
	// pieceBytes is how much a client must take within writeTimeout.
	pieceBytes = 64 << 10
)

// stream sends server-sent events until ctx ends or the client stops taking them. Nothing is queued for a slow client,
// as its events wait in the store. It outlasts an outage of the store, since a browser would not come back after a 503.
func (f *follower) stream(ctx context.Context, c *call) error {
	start, fromNow := f.After, f.fromNow
	p, err := f.read(ctx)
	if err != nil {
		return err
	}
	defer func() { p.loan.Return() }()
	if fromNow {
		start = p.next
	}
	c.w.Header().Set("Content-Type", "text/event-stream")
	c.w.Header().Set("X-Accel-Buffering", "no")
	if c.r.Method == http.MethodHead {
		return nil
	}

	// An id with no data dispatches no event, and moves the place from which the client would resume.
	text := append(appendCursor([]byte("retry: 1000\nid: "), start), "\n\n"...)
	for sent := time.Now(); ctx.Err() == nil; {
		if err == nil {
			text = appendPage(text, p)
			clear(p.rows)
			p.loan.Resize(cap(text))
		}
		if len(text) == 0 && time.Since(sent) >= keepAlivePeriod {
			text = append(appendCursor([]byte(": keep-alive\nid: "), f.After), "\n\n"...)
		}
		if len(text) > 0 {
			if !push(c.w, text) {
				break
			}
			text, sent = nil, time.Now()
		}
		p.loan.Return()
		if err != nil || len(p.rows) == 0 {
			f.await(ctx)
		}
		p, err = f.read(ctx)
		if _, refused := errors.AsType[*refusal](err); refused {
			break // the client is told why when it comes back
		}
	}
	return nil
}

func appendPage(to []byte, p page[persist.Event]) []byte {
	if p.gap {
		to = append(to, "event: gap\ndata: {\"gap\":true}\n\n"...)
	}
	for i := range p.rows {
		to = append(appendCursor(append(to, "id: "...), p.rows[i].Cursor), "\ndata: "...)
		to = append(eventTable.appendRow(to, &p.rows[i]), "\n\n"...)
	}
	return to
}

// push reports whether the client took the text in time.
func push(w http.ResponseWriter, text []byte) bool {
	connection := http.NewResponseController(w)
	for piece := range slices.Chunk(text, pieceBytes) {
		if connection.SetWriteDeadline(time.Now().Add(writeTimeout)) != nil {
			return false
		}
		if _, err := w.Write(piece); err != nil || connection.Flush() != nil {
			return false
		}
	}
	// Under HTTP/2 a deadline ends a stream even while nothing is being written.
	return connection.SetWriteDeadline(time.Time{}) == nil
}
