// Package redact keeps the configuration's secrets out of errors and the log. A driver's or a program's error may quote
// any value that it was given, such as a URL with a password.
package redact

import (
	"context"
	"errors"
	"log/slog"
)

// A Func returns a text with its secrets hidden. It must be safe for concurrent use.
type Func func(text string) string

// Error returns err itself if its text holds no secret, so that it can still be unwrapped. It returns nil for nil.
func (redact Func) Error(err error) error {
	if err == nil {
		return nil
	}
	if text := redact(err.Error()); text != err.Error() {
		return errors.New(text)
	}
	return err
}

// ErrorText returns the text of an error, or "" for nil.
func (redact Func) ErrorText(err error) string {
	if err == nil {
		return ""
	}
	return redact(err.Error())
}

// Logger returns a logger that hides secrets in messages, and in the attributes that can quote another program or
// library. It leaves other attributes alone, as a stream's name may happen to equal a value from the environment.
func (redact Func) Logger(log *slog.Logger) *slog.Logger {
	return slog.New(handler{log.Handler(), redact})
}

type handler struct {
	next   slog.Handler
	redact Func
}

func (h handler) Enabled(ctx context.Context, level slog.Level) bool {
	return h.next.Enabled(ctx, level)
}

func (h handler) Handle(ctx context.Context, record slog.Record) error {
	redacted := slog.NewRecord(record.Time, record.Level, h.redact(record.Message), record.PC)
	record.Attrs(func(a slog.Attr) bool {
		redacted.AddAttrs(h.attr(a))
		return true
	})
	return h.next.Handle(ctx, redacted)
}

func (h handler) attr(a slog.Attr) slog.Attr {
	switch kind := a.Value.Kind(); {
	case kind == slog.KindGroup:
		var members []slog.Attr
		for _, member := range a.Value.Group() {
			members = append(members, h.attr(member))
		}
		return slog.Attr{Key: a.Key, Value: slog.GroupValue(members...)}
	case kind == slog.KindAny, a.Key == "error", a.Key == "err", a.Key == "reason", a.Key == "stderr":
		if text := a.Value.String(); h.redact(text) != text {
			return slog.String(a.Key, h.redact(text))
		}
	}
	return a
}

func (h handler) WithAttrs(attrs []slog.Attr) slog.Handler {
	return handler{h.next.WithAttrs(attrs), h.redact}
}

func (h handler) WithGroup(name string) slog.Handler {
	return handler{h.next.WithGroup(name), h.redact}
}
