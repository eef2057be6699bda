package api

import (
	"context"
	"log/slog"

	"github.com/triggerd/triggerd/internal/config"
	"github.com/triggerd/triggerd/internal/recorder"
)

// Listen binds the address and starts serving.
func Listen(
	ctx context.Context, settings config.HTTP, daemon Daemon, _ *recorder.Recorder, log *slog.Logger,
) (*Server, error) {
	return ListenOld(ctx, settings.Listen, Backend{Ready: daemon.Ready, Metrics: daemon.Metrics()}, log)
}
