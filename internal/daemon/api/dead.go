package api

import (
	"context"
	"net/http"

	"github.com/triggerd/triggerd/persist"
)

var deadLetterTable = table[persist.DeadLetter]{
	"dead_letters", persist.Store.DeadLetters, func(d *persist.DeadLetter) persist.Cursor { return d.Cursor },
}

func (h *handler) deadLetters(c *call) error {
	w := c.window()
	w.After = c.cursor("after", c.text("after"))
	store, err := h.store(c)
	if err != nil {
		return err
	}
	p, err := deadLetterTable.page(c.ctx, store, h.daemon.Budget(), w)
	if err != nil {
		return err
	}
	for i := range p.rows {
		p.rows[i].Reason = h.daemon.Redact(p.rows[i].Reason)
	}
	deadLetterTable.reply(c, p)
	return nil
}

// store returns the store to a call that has no mistakes.
func (h *handler) store(c *call) (persist.Store, error) {
	store, err := h.daemon.Store(), c.mistaken()
	if err == nil && store == nil {
		return nil, errNoStore
	}
	return store, err
}

// A deadAction changes dead letters, and counts them.
type deadAction func(persist.Store, context.Context, []persist.ID) (int, error)

// ids reads a body that lists IDs.
func (c *call) ids() ([]persist.ID, error) {
	var request struct {
		IDs []string `json:"ids"`
	}
	if err := c.decode(&request); err != nil {
		return nil, err
	}
	if len(request.IDs) == 0 || len(request.IDs) > maxLimit {
		c.note("ids", "want a list of 1 to %d IDs", maxLimit)
		return nil, c.mistaken()
	}
	ids := make([]persist.ID, len(request.IDs))
	for i, text := range request.IDs {
		if err := ids[i].UnmarshalText([]byte(text)); err != nil {
			c.note("ids", "%v", err)
		}
	}
	return ids, c.mistaken()
}

func changeDeadLetters(act deadAction) func(*handler, *call) error {
	return func(h *handler, c *call) error {
		ids, err := c.ids()
		if err != nil {
			return err
		}
		store, err := h.store(c)
		if err != nil {
			return err
		}
		count, err := act(store, c.ctx, ids)
		if err != nil {
			return err
		}
		return c.reply(http.StatusOK, map[string]int{"count": count})
	}
}

// giveUp has a sink make dead letters of events.
func (h *handler) giveUp(c *call) error {
	ids, err := c.ids()
	if err != nil {
		return err
	}
	catalog := h.daemon.Catalog()
	if catalog == nil {
		return errNoStore
	}
	result, err := catalog.DeadLetter(c.ctx, c.r.PathValue("name"), ids)
	switch {
	case err != nil:
		return err
	case len(result.Waiting) > 0:
		return c.reply(http.StatusAccepted, result)
	}
	return c.reply(http.StatusOK, result)
}
