package sinks

import (
	"crypto/tls"
	"errors"

	"github.com/triggerd/triggerd/internal/daemon/config/decode"
	"github.com/triggerd/triggerd/internal/daemon/kinds/secure"
	"github.com/triggerd/triggerd/internal/expr"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/sink"
)

// A keyReader turns a destination's keys into the fields of its sink's configuration, and collects the mistakes.
type keyReader struct{ mistakes []error }

type render = func(persist.Event) ([]byte, error)

// json compiles an expression whose result is written as JSON. An empty one gives nil.
func (r *keyReader) json(key, source string) render {
	if source == "" {
		return nil
	}
	value, err := expr.CompileEventValue(source, expr.OneEvent)
	r.add(key, err)
	return func(event persist.Event) ([]byte, error) { return value.JSON(event) }
}

// text is json for a result that is written as text.
func (r *keyReader) text(key, source string) render {
	if source == "" {
		return nil
	}
	value, err := expr.CompileEventText(source, expr.OneEvent)
	r.add(key, err)
	return func(event persist.Event) ([]byte, error) {
		text, err := value.Text(event)
		return []byte(text), err
	}
}

func (r *keyReader) tls(settings *secure.TLS) *tls.Config {
	loaded, err := settings.Load("tls")
	r.mistakes = append(r.mistakes, err)
	return loaded
}

func (r *keyReader) add(key string, err error) {
	r.mistakes = append(r.mistakes, decode.Under(key, err))
}

// A settingError is how a built-in sink's New reports a mistake in one key of its configuration.
type settingError interface {
	error
	SettingKey() string
	Unwrap() error
}

// result takes what a sink's New returned, and places each of its mistakes at the key that it names.
func (r *keyReader) result(s sink.Sink, err error) (sink.Sink, error) {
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
