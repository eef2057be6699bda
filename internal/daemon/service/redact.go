package service

import (
	"context"
	"errors"
	"log/slog"
)

// Redact hides the configuration's secrets in the text of an error.
func (s *Service) Redact(text string) string {
	if latest := s.latest.Load(); latest != s.config {
		text = latest.Redact(text)
	}
	return s.config.Redact(text)
}

func (s *Service) redactError(err error) error {
	if err == nil || s.Redact(err.Error()) == err.Error() {
		return err
	}
	return errors.New(s.Redact(err.Error()))
}

// errorText returns "" for nil.
func (s *Service) errorText(err error) string {
	if err == nil {
		return ""
	}
	return s.Redact(err.Error())
}

// A redactingHandler hides secrets in the attributes that can quote another program or library.
type redactingHandler struct {
	slog.Handler
	redact func(string) string
}

func (h redactingHandler) Handle(ctx context.Context, record slog.Record) error {
	redacted := slog.NewRecord(record.Time, record.Level, h.redact(record.Message), record.PC)
	record.Attrs(func(a slog.Attr) bool {
		redacted.AddAttrs(h.attr(a))
		return true
	})
	return h.Handler.Handle(ctx, redacted)
}

func (h redactingHandler) attr(a slog.Attr) slog.Attr {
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

func (h redactingHandler) WithAttrs(attrs []slog.Attr) slog.Handler {
	return redactingHandler{h.Handler.WithAttrs(attrs), h.redact}
}

func (h redactingHandler) WithGroup(name string) slog.Handler {
	return redactingHandler{h.Handler.WithGroup(name), h.redact}
}
