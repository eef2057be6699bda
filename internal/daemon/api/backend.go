package api

import (
	"net/http"

	"github.com/triggerd/triggerd/budget"
	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/daemon/control"
	"github.com/triggerd/triggerd/internal/daemon/history"
	"github.com/triggerd/triggerd/internal/daemon/report"
	"github.com/triggerd/triggerd/persist"
)

// A Daemon is what the routes report on and act on. No method blocks, and all are safe for concurrent use.
type Daemon interface {
	// Ready returns why the daemon is not doing its job, or nil.
	Ready() error
	Metrics() http.Handler
	Status() report.Status
	History() []history.Sample
	// Store and Catalog return nil until the store is open.
	Store() persist.Store
	Catalog() *control.Catalog
	// TriggerKinds lists those that a definition may name. It never changes.
	TriggerKinds() []config.TriggerKind
	// Describe adds their counts, and what the nodes know of their state, to triggers from the catalog.
	Describe(triggers []report.Trigger)
	// Stored returns a channel that is closed when this node next stores events. Other nodes' give no sign.
	Stored() <-chan struct{}
	// Redact hides the configuration's secrets in the text of an error.
	Redact(text string) string
	// Budget is what pages of events and dead letters borrow their memory from. It may be nil.
	Budget() *budget.Budget
}
