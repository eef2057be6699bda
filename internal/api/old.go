package api

import (
	"context"
	"log/slog"
	"net/http"

	"github.com/triggerd/triggerd/internal/config"
	"github.com/triggerd/triggerd/internal/control"
	"github.com/triggerd/triggerd/internal/recorder"
	"github.com/triggerd/triggerd/internal/report"
	"github.com/triggerd/triggerd/persist"
)

// Backend is a daemon that has only probes and metrics.
type Backend struct {
	Ready   func() error
	Metrics http.Handler
}

// ListenOld serves a Backend.
func ListenOld(ctx context.Context, address string, backend Backend, log *slog.Logger) (*Server, error) {
	return Listen(ctx, config.HTTP{Listen: address}, probesOnly{backend}, recorder.New(probesOnly{}.Redact), log)
}

type probesOnly struct{ backend Backend }

func (p probesOnly) Ready() error            { return p.backend.Ready() }
func (p probesOnly) Metrics() http.Handler   { return p.backend.Metrics }
func (probesOnly) Status() report.Status     { return report.Status{} }
func (probesOnly) Store() persist.Store      { return nil }
func (probesOnly) Catalog() *control.Catalog { return nil }
func (probesOnly) Describe([]report.Trigger) {}
func (probesOnly) Stored() <-chan struct{}   { return nil }
func (probesOnly) Redact(text string) string { return text }
