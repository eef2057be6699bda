// Package sinkkeys reads the keys that several built-in sinks have: expressions and TLS.
package sinkkeys

import (
	"crypto/tls"
	"errors"
	"log/slog"

	"github.com/triggerd/triggerd/internal/daemon/config/decode"
	"github.com/triggerd/triggerd/internal/daemon/kinds/secure"
	"github.com/triggerd/triggerd/internal/expr"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/sink"
)

// A Reader turns a destination's keys into the fields of its sink's configuration, and collects the mistakes.
type Reader struct {
	// Vars are the constants that expressions may read.
	Vars *expr.Vars

	mistakes []error
}

// Render makes bytes of an event.
type Render = func(persist.Event) ([]byte, error)

// JSON compiles an expression whose result is written as JSON. An empty one gives nil.
func (r *Reader) JSON(key, source string) Render {
	if source == "" {
		return nil
	}
	value, err := expr.CompileEventValue(source, expr.OneEvent, r.Vars)
	r.Add(key, err)
	return func(event persist.Event) ([]byte, error) { return value.JSON(event) }
}

// Text is JSON for a result that is written as text.
func (r *Reader) Text(key, source string) Render {
	if source == "" {
		return nil
	}
	value, err := expr.CompileEventText(source, expr.OneEvent, r.Vars)
	r.Add(key, err)
	return func(event persist.Event) ([]byte, error) {
		text, err := value.Text(event)
		return []byte(text), err
	}
}

// TLS loads the files that the key "tls" names.
func (r *Reader) TLS(settings *secure.TLS, log *slog.Logger) *tls.Config {
	loaded, err := settings.Load("tls", log)
	r.AddPlaced(err)
	return loaded
}

// AddPlaced records err, which may be nil, and which names its keys already.
func (r *Reader) AddPlaced(err error) { r.mistakes = append(r.mistakes, err) }

// Add records err, which may be nil, as a mistake in a key.
func (r *Reader) Add(key string, err error) {
	r.mistakes = append(r.mistakes, decode.Under(key, err))
}

// A settingError is how a built-in sink's New reports a mistake in one key of its configuration.
type settingError interface {
	error
	SettingKey() string
	Unwrap() error
}

// Result takes what a sink's New returned, and places each of its mistakes at the key that it names.
func (r *Reader) Result(s sink.Sink, err error) (sink.Sink, error) {
	errs := []error{err}
	if joined, ok := err.(interface{ Unwrap() []error }); ok {
		errs = joined.Unwrap()
	}
	for _, err := range errs {
		if mistake, ok := errors.AsType[settingError](err); ok {
			err = decode.Under(mistake.SettingKey(), mistake.Unwrap())
		}
		r.mistakes = append(r.mistakes, err)
	}
	if err := errors.Join(r.mistakes...); err != nil {
		return nil, err
	}
	return s, nil
}
