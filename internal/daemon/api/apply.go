package api

import (
	"net/http"

	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/daemon/control"
)

// An applied is the answer to a set of triggers.
type applied struct {
	Created   []string `json:"created"`
	Changed   []string `json:"changed"`
	Deleted   []string `json:"deleted"`
	Unchanged int      `json:"unchanged"`
	Warnings  []string `json:"warnings"`
	Nodes     int      `json:"nodes"`
	Behind    []string `json:"behind"`
}

func (h *handler) applyTriggers(c *call) error {
	prune, dryRun := c.flag("prune"), c.flag("dry_run")
	if err := c.mistaken(); err != nil {
		return err
	}
	catalog := h.daemon.Catalog()
	if catalog == nil {
		return errNoStore
	}
	if err := h.applying.Lock(c.ctx); err != nil {
		return refuse(http.StatusServiceUnavailable, "another set of triggers is still being applied")
	}
	defer h.applying.Unlock()
	text, err := c.body(config.MaxTriggerSetBytes)
	if err != nil {
		return err
	}
	set := catalog.Snapshot().File.NewTriggerSet("the request")
	set.AddText(text)
	wanted, warnings, err := set.Build()
	if err != nil {
		return err
	}

	var d control.Difference
	var outcome control.Outcome
	if !dryRun {
		d, outcome, err = catalog.Apply(c.ctx, wanted, prune)
	} else if err = catalog.Refresh(c.ctx); err == nil {
		d, err = catalog.Snapshot().Compare(wanted, prune)
		outcome.Nodes = len(catalog.Snapshot().View.Nodes)
	}
	if err != nil {
		return err
	}
	return c.reply(codeOf(outcome), applied{
		Created: orEmpty(d.Created), Changed: orEmpty(d.Changed), Deleted: orEmpty(d.Deleted), Unchanged: d.Unchanged,
		Warnings: orEmpty(warnings), Nodes: outcome.Nodes, Behind: orEmpty(outcome.Behind),
	})
}
