package api

import (
	"context"
	"math"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/daemon/control"
	"github.com/triggerd/triggerd/internal/daemon/report"
)

var triggerStates = []string{
	string(report.Active), string(report.Pending), string(report.Paused), string(report.Quarantined),
	string(report.Restarting), string(report.Stalled), string(report.CatchingUp), string(report.Invalid),
	string(report.Disabled),
}

func (h *handler) listTriggers(c *call) error {
	text, stream := strings.ToLower(c.text("q")), c.text("stream")
	state := report.State(c.choice("state", triggerStates...))
	offset, limit := c.number("offset", 0, 0, math.MaxInt32), c.limit()
	if err := c.mistaken(); err != nil {
		return err
	}
	catalog := h.daemon.Catalog()
	if catalog == nil {
		return errNoStore
	}
	snapshot := catalog.Snapshot()
	page, total := []report.Trigger{}, 0
	// The triggers are described a few at a time, and with no filter only those of the page are.
	var some []report.Trigger
	take := func() {
		if state != "" {
			h.describe(some)
			some = slices.DeleteFunc(some, func(t report.Trigger) bool { return t.Status.State != state })
		}
		shown := some[min(max(offset-total, 0), len(some)):]
		page = append(page, shown[:min(limit-len(page), len(shown))]...)
		total, some = total+len(some), some[:0]
	}
	for name := range snapshot.Names() {
		if text == "" && stream == "" && state == "" && (total < offset || len(page) == limit) {
			total++
			continue
		}
		t, _ := snapshot.Trigger(name)
		if (stream == "" || t.Stream == stream) && (text == "" || mentions(&t, text)) {
			some = append(some, t)
		}
		if len(some) == limit {
			take()
		}
	}
	take()
	if state == "" {
		h.describe(page)
	}
	return c.reply(http.StatusOK, struct {
		Triggers []report.Trigger `json:"triggers"`
		Total    int              `json:"total"`
	}{page, total})
}

// asWritten lets a search for == "acme" find a condition within JSON.
var asWritten = strings.NewReplacer(`\"`, `"`, `\\`, `\`)

func mentions(t *report.Trigger, lowerText string) bool {
	definition := strings.ToLower(string(t.Definition))
	return strings.Contains(strings.ToLower(t.Name), lowerText) || strings.Contains(definition, lowerText) ||
		strings.ContainsAny(lowerText, `"\`) && strings.Contains(asWritten.Replace(definition), lowerText)
}

func (h *handler) describe(triggers []report.Trigger) {
	h.daemon.Describe(triggers)
	for i := range triggers {
		if status := &triggers[i].Status; status.Reason != "" {
			status.Reason = h.daemon.Redact(status.Reason)
		}
	}
}

func (h *handler) getTrigger(c *call) error {
	if h.daemon.Catalog() == nil {
		return errNoStore
	}
	return h.replyWithTrigger(c, http.StatusOK)
}

func (h *handler) replyWithTrigger(c *call, code int) error {
	snapshot := h.daemon.Catalog().Snapshot()
	trigger, err := snapshot.Trigger(c.r.PathValue("name"))
	if err != nil {
		return err
	}
	if running, runs := snapshot.Running.Get(trigger.Name); runs {
		trigger.Status.Unrouted = snapshot.File.WhyUnrouted(running)
	}
	described := []report.Trigger{trigger}
	h.describe(described)
	return c.reply(code, described[0])
}

func (h *handler) putTrigger(c *call) error {
	put := (*control.Catalog).Put
	if condition := c.r.Header.Values("If-None-Match"); slices.Equal(condition, []string{"*"}) {
		put = (*control.Catalog).Create
	} else if condition != nil { // to ignore it would replace a trigger that the caller meant to spare
		return refuseMistakes([]mistake{{Key: "If-None-Match", Message: "want *, as triggers have no entity tags"}})
	}
	definition, err := c.body(config.MaxDefinitionBytes)
	if err != nil {
		return err
	}
	outcome, err := h.apply(c, func(catalog *control.Catalog, ctx context.Context, name string) (control.Outcome, error) {
		return put(catalog, ctx, name, definition)
	})
	if err != nil {
		return err
	}
	name, code := c.r.PathValue("name"), codeOf(outcome)
	for _, node := range h.daemon.Catalog().Snapshot().View.Nodes {
		if slices.Contains(node.Unfit, name) { // it has taken the change up, and cannot run it
			code = http.StatusAccepted
		}
	}
	if outcome.Created {
		c.w.Header().Set("Location", "/v1/triggers/"+url.PathEscape(name))
	}
	return h.replyWithTrigger(c, code)
}

// An action is a method of the catalog that changes something by name.
type action func(*control.Catalog, context.Context, string) (control.Outcome, error)

func (h *handler) apply(c *call, act action) (control.Outcome, error) {
	catalog := h.daemon.Catalog()
	if catalog == nil {
		return control.Outcome{}, errNoStore
	}
	return act(catalog, c.ctx, c.r.PathValue("name"))
}

func codeOf(outcome control.Outcome) int {
	switch {
	case len(outcome.Behind) > 0:
		return http.StatusAccepted
	case outcome.Created:
		return http.StatusCreated
	}
	return http.StatusOK
}

// changeTrigger answers with the trigger.
func changeTrigger(act action) func(*handler, *call) error {
	return func(h *handler, c *call) error {
		outcome, err := h.apply(c, act)
		if err != nil {
			return err
		}
		return h.replyWithTrigger(c, codeOf(outcome))
	}
}

// change answers with the nodes that have yet to apply the change.
func change(act action) func(*handler, *call) error {
	return func(h *handler, c *call) error {
		outcome, err := h.apply(c, act)
		if err != nil {
			return err
		}
		return c.reply(codeOf(outcome), struct {
			Nodes  int      `json:"nodes"`
			Behind []string `json:"behind"`
		}{outcome.Nodes, orEmpty(outcome.Behind)})
	}
}
