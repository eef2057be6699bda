package msglease

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"time"

	"github.com/triggerd/triggerd/producer"
)

// Options are the settings that the producers have in common. Each documents them in its own Config.
type Options struct {
	MaxMessages, MaxBytes int
	Backoff, MaxBackoff   time.Duration
	Quiet                 time.Duration
	RequestTimeout        time.Duration
	Policy                producer.Policy
	Logger                *slog.Logger
}

// WithDefaults fills in what is zero.
func (o Options) WithDefaults() Options {
	o.MaxMessages = cmp.Or(o.MaxMessages, 1000)
	o.MaxBytes = cmp.Or(o.MaxBytes, 64<<20)
	o.MaxBackoff = cmp.Or(o.MaxBackoff, max(time.Minute, o.Backoff))
	o.Backoff = cmp.Or(o.Backoff, min(time.Second, o.MaxBackoff.Abs()))
	o.Quiet = cmp.Or(o.Quiet, 2*time.Second)
	o.RequestTimeout = cmp.Or(o.RequestTimeout, 10*time.Second)
	o.Logger = cmp.Or(o.Logger, slog.Default())
	return o
}

// ProbePeriod is how often a producer makes sure that a quiet broker is still there.
func (o Options) ProbePeriod() time.Duration { return min(o.Quiet/2, o.RequestTimeout/4, time.Second) }

// Mistakes collects what is wrong with a configuration.
type Mistakes []error

// Check adds a mistake unless ok.
func (m *Mistakes) Check(ok bool, format string, args ...any) {
	if !ok {
		*m = append(*m, fmt.Errorf(format, args...))
	}
}

// Err joins the mistakes.
func (m Mistakes) Err() error { return errors.Join(m...) }

// Mistakes checks options that have their defaults.
func (o Options) Mistakes() (m Mistakes) {
	m.Check(o.MaxMessages > 0, "maximum of outstanding messages %d is negative", o.MaxMessages)
	m.Check(o.MaxBytes > 0, "maximum of outstanding bytes %d is negative", o.MaxBytes)
	m.Check(o.Backoff > 0, "redelivery backoff %v is negative", o.Backoff)
	m.Check(o.MaxBackoff >= o.Backoff, "maximum redelivery backoff %v is less than the first, %v", o.MaxBackoff, o.Backoff)
	m.Check(o.Quiet >= Tick, "quiet period %v is less than %v", o.Quiet, Tick)
	m.Check(o.RequestTimeout >= Tick, "request timeout %v is less than %v", o.RequestTimeout, Tick)
	m.Check(o.Policy == producer.FailureFirst || o.Policy == producer.RejectFirst, "policy %d is unknown", o.Policy)
	return m
}

// Clip returns valid UTF-8 of at most limit bytes.
func Clip(text string, limit int) string {
	text = strings.ToValidUTF8(text, "\uFFFD")
	return strings.ToValidUTF8(text[:min(len(text), limit)], "")
}
