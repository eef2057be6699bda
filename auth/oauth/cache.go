package oauth

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/triggerd/triggerd/internal/chans"
	"github.com/triggerd/triggerd/internal/findings"
	"github.com/triggerd/triggerd/internal/retry"
	"github.com/triggerd/triggerd/producer"
)

const (
	// fetchTimeout is under the ten seconds in which a connection must usually open, so that its error names the issuer.
	fetchTimeout = 8 * time.Second
	// assumedLifetime stands in for that of a token which states none.
	assumedLifetime = 10 * time.Minute
	// shortestReuse spares an issuer whose tokens are about to expire.
	shortestReuse = 500 * time.Millisecond
	// refusedReuse spares an issuer all of whose tokens are refused.
	refusedReuse = 5 * time.Second

	firstBackoff, longestBackoff = 500 * time.Millisecond, 10 * time.Second
)

// A Cache reuses a source's token, and renews it in good time. It is safe for concurrent use, and starts nothing.
type Cache struct {
	source   Source
	findings findings.List
	// fetching is held during a call of the source, so that callers share one.
	fetching chans.Mutex

	mu sync.Mutex
	// token is the last good one, with its expiry filled in if that is known.
	token     Token
	fetchedAt time.Time
	// renewAt is when KeepFresh asks the source, and is zero if it need not. staleAt is when Token does.
	renewAt, staleAt time.Time
	// failure is the result of the last call of the source.
	failure error
	backoff *retry.Backoff
	// changed is closed, and replaced, when renewAt changes.
	changed chan struct{}
}

// NewCache returns an empty cache. The logger, which may be nil, is told when the source begins to fail.
func NewCache(source Source, logger *slog.Logger) *Cache {
	return &Cache{
		source: source, findings: findings.List{Logger: logger}, fetching: chans.NewMutex(),
		backoff: retry.New(firstBackoff, longestBackoff), changed: make(chan struct{}),
	}
}

// Token returns the value of a token that has not expired. It asks the source if nine tenths of the last one's life are
// over. If the source fails, the last token serves until it expires, and the source is left alone for a backoff.
func (c *Cache) Token(ctx context.Context) (string, error) {
	if err := c.fetchIfDue(ctx, &c.staleAt); err != nil {
		return "", err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.failure != nil && !c.hasValidToken() {
		return "", c.failure
	}
	return c.token.Value, nil
}

// KeepFresh renews each token half-way through its life, until ctx ends. The issuer can then be down for the other half
// with no effect. It asks for nothing until [Cache.Token] has. Calls may overlap.
func (c *Cache) KeepFresh(ctx context.Context) {
	for ctx.Err() == nil {
		c.mu.Lock()
		renewAt, changed := c.renewAt, c.changed
		c.mu.Unlock()
		var due <-chan time.Time
		if !renewAt.IsZero() {
			due = time.After(time.Until(renewAt))
		}
		select {
		case <-due:
			_ = c.fetchIfDue(ctx, &c.renewAt) // It fails only if ctx has ended.
		case <-changed:
		case <-ctx.Done():
		}
	}
}

// Refused says that a server would not take a token. It is replaced within five seconds, however long it has to live.
func (c *Cache) Refused(value string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if at := c.fetchedAt.Add(refusedReuse); value == c.token.Value && c.failure == nil && at.Before(c.staleAt) {
		c.schedule(at, at)
	}
}

// Diagnose implements [producer.Diagnoser]. A source that fails is a problem, even while the last token lasts.
func (c *Cache) Diagnose() producer.Diagnosis { return c.findings.Diagnose() }

// fetchIfDue calls the source if a time, which mu guards, has come. It returns an error only if ctx has ended.
func (c *Cache) fetchIfDue(ctx context.Context, at *time.Time) error {
	if !c.isDue(at) {
		return nil
	}
	if err := c.fetching.Lock(ctx); err != nil {
		return err
	}
	defer c.fetching.Unlock()
	if !c.isDue(at) {
		return nil
	}
	token, err := c.fetch(ctx)
	if err != nil && ctx.Err() != nil {
		return ctx.Err()
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if err != nil {
		c.noteFailure(err)
	} else {
		c.keep(token)
	}
	return nil
}

func (c *Cache) isDue(at *time.Time) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return !time.Now().Before(*at)
}

func (c *Cache) fetch(ctx context.Context) (Token, error) {
	ctx, cancel := context.WithTimeout(ctx, fetchTimeout)
	defer cancel()
	token, err := c.source(ctx)
	if err == nil {
		err = token.validate()
	}
	if err != nil {
		return Token{}, err
	}
	token.Expiry = token.expiry()
	if !token.Expiry.IsZero() && !time.Now().Before(token.Expiry) {
		return Token{}, fmt.Errorf("the newest token expired at %s; check what renews it, and this machine's clock",
			token.Expiry.UTC().Format(time.RFC3339))
	}
	return token, nil
}

// keep and the methods below it are called with mu held.
func (c *Cache) keep(token Token) {
	now := time.Now()
	c.token, c.fetchedAt, c.failure = token, now, nil
	c.backoff.Reset()
	c.findings.Clear("token")
	life := assumedLifetime
	if !token.Expiry.IsZero() {
		life = token.Expiry.Sub(now)
	}
	if token.reread {
		c.schedule(time.Time{}, time.Time{})
	} else {
		c.schedule(now.Add(max(life/2, shortestReuse)), now.Add(life/10*9))
	}
}

func (c *Cache) noteFailure(cause error) {
	// The cause is not wrapped, as a client would take the issuer's network error for one of its own server.
	c.failure = errors.New("cannot get an OAuth token: " + cause.Error())
	text := c.failure.Error()
	if c.hasValidToken() && !c.token.Expiry.IsZero() {
		text += "; the last one is valid until " + c.token.Expiry.UTC().Format(time.RFC3339)
	}
	c.findings.Problem("token", text)
	retryAt := time.Now().Add(c.backoff.NextBackOff())
	if retryAt.After(c.staleAt) {
		c.staleAt = retryAt
	}
	c.schedule(retryAt, c.staleAt)
}

func (c *Cache) schedule(renewAt, staleAt time.Time) {
	c.renewAt, c.staleAt = renewAt, staleAt
	close(c.changed)
	c.changed = make(chan struct{})
}

func (c *Cache) hasValidToken() bool {
	return c.token.Value != "" && (c.token.Expiry.IsZero() || time.Now().Before(c.token.Expiry))
}
