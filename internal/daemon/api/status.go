package api

import (
	"context"
	"fmt"
	"net/http"
	"time"

	"github.com/triggerd/triggerd/internal/daemon/history"
	"github.com/triggerd/triggerd/internal/daemon/recorder"
)

const (
	plainText = "text/plain; charset=utf-8"
	// deliveriesTimeout is short, since the timelines are most needed while the store is away.
	deliveriesTimeout = 3 * time.Second
)

func (*handler) health(c *call) error {
	send(c.w, http.StatusOK, plainText, []byte("ok\n"))
	return nil
}

func (h *handler) readiness(c *call) error {
	code, text := http.StatusServiceUnavailable, "not ready"
	if err := h.daemon.Ready(); err == nil {
		code, text = http.StatusOK, "ok"
	} else if h.guard.authorize(c.r) == nil {
		text = h.daemon.Redact(err.Error())
	}
	send(c.w, code, plainText, []byte(text+"\n"))
	return nil
}

func (h *handler) metrics(c *call) error {
	h.daemon.Metrics().ServeHTTP(c.w, c.r)
	return nil
}

func (h *handler) status(c *call) error { return c.reply(http.StatusOK, h.daemon.Status()) }

func (h *handler) history(c *call) error {
	return c.reply(http.StatusOK, map[string][]history.Sample{"samples": orEmpty(h.daemon.History())})
}

func (h *handler) timelines(c *call) error {
	const all = 100_000 // more than the recorder holds
	download, limit := c.flag("download"), defaultLimit
	if download {
		limit = all
	}
	q := recorder.Query{
		Stream: c.text("stream"), Trigger: c.text("trigger"), Text: c.text("q"), Limit: c.number("limit", limit, 1, all),
	}
	if err := c.mistaken(); err != nil {
		return err
	}
	if download {
		c.w.Header().Set("Content-Disposition",
			fmt.Sprintf(`attachment; filename="triggerd-recorder-%s.json"`, time.Now().UTC().Format("20060102T150405Z")))
	}
	timelines := h.flight.Timelines(q)
	if catalog := h.daemon.Catalog(); catalog != nil {
		ctx, cancel := context.WithTimeout(c.ctx, deliveriesTimeout)
		defer cancel()
		recorder.AddDeliveries(ctx, timelines, catalog)
	}
	return c.reply(http.StatusOK, map[string][]recorder.Timeline{"timelines": orEmpty(timelines)})
}
