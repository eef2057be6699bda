package config

import (
	"context"
	"log/slog"
	"sync/atomic"
)

// LogDecodingTo says where the stream's decoders log from now on. They are made before the daemon has a log, and are
// silent until this is called.
func (s Stream) LogDecodingTo(log *slog.Logger) {
	if s.decoderLog != nil {
		s.decoderLog.target.Store(log)
	}
}

// A redirectedLog is a [slog.Handler] that passes records to a logger which can be replaced.
type redirectedLog struct {
	target *atomic.Pointer[slog.Logger]
	// handler returns the target's, with this one's attributes and groups.
	handler func() slog.Handler
}

func newRedirectedLog() *redirectedLog {
	target := new(atomic.Pointer[slog.Logger])
	target.Store(slog.New(slog.DiscardHandler))
	return &redirectedLog{target, func() slog.Handler { return target.Load().Handler() }}
}

func (l *redirectedLog) Enabled(ctx context.Context, level slog.Level) bool {
	return l.target.Load().Enabled(ctx, level)
}

func (l *redirectedLog) Handle(ctx context.Context, record slog.Record) error {
	return l.handler().Handle(ctx, record)
}

func (l *redirectedLog) WithAttrs(attrs []slog.Attr) slog.Handler {
	return &redirectedLog{l.target, func() slog.Handler { return l.handler().WithAttrs(attrs) }}
}

func (l *redirectedLog) WithGroup(name string) slog.Handler {
	return &redirectedLog{l.target, func() slog.Handler { return l.handler().WithGroup(name) }}
}
