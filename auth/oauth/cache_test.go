package oauth_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/triggerd/triggerd/auth/oauth"
	"github.com/triggerd/triggerd/internal/testing/readertest"
)

var must, wantError = readertest.Must, readertest.WantError

// A counter numbers its tokens, which last an hour.
type counter struct {
	calls, granted atomic.Int64
	down           atomic.Bool
}

func (c *counter) token(context.Context) (oauth.Token, error) {
	c.calls.Add(1)
	if c.down.Load() {
		return oauth.Token{}, errors.New("it is down")
	}
	return oauth.Token{Value: fmt.Sprint(c.granted.Add(1)), Expiry: time.Now().Add(time.Hour)}, nil
}

func wantToken(t *testing.T, cache *oauth.Cache, want string) {
	t.Helper()
	if got, err := cache.Token(t.Context()); got != want || err != nil {
		t.Errorf("got %q and %v, want %q", got, err, want)
	}
}

func TestCallersShareATokenUntilItIsNearlyOver(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		cache := oauth.NewCache(new(counter).token, nil)
		var callers sync.WaitGroup
		for range 10 {
			callers.Go(func() { wantToken(t, cache, "1") })
		}
		callers.Wait()
		time.Sleep(53 * time.Minute)
		wantToken(t, cache, "1")
		time.Sleep(2 * time.Minute)
		wantToken(t, cache, "2")
	})
}

func TestAnOutageIsReportedAtOnceAndFeltOnlyAtExpiry(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		issuer := new(counter)
		cache := oauth.NewCache(issuer.token, nil)
		go cache.KeepFresh(t.Context())
		wantToken(t, cache, "1")
		time.Sleep(31 * time.Minute)
		issuer.down.Store(true)
		time.Sleep(58 * time.Minute)
		wantToken(t, cache, "2")
		if problems := fmt.Sprint(cache.Diagnose().Problems); !strings.Contains(problems, "down; the last one is valid") {
			t.Errorf("the problems are %s", problems)
		}

		time.Sleep(2 * time.Minute)
		for range 1000 {
			_, err := cache.Token(t.Context())
			wantError(t, err, "cannot get an OAuth token: it is down")
		}
		if calls := issuer.calls.Load(); calls > 31*60/8+10 {
			t.Errorf("the issuer was called %d times", calls)
		}
		issuer.down.Store(false)
		time.Sleep(15 * time.Second)
		if problems := cache.Diagnose().Problems; len(problems) > 0 {
			t.Errorf("the problems are still %q", problems)
		}
		wantToken(t, cache, "3")
	})
}

func TestARefusedTokenIsReplaced(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		cache := oauth.NewCache(new(counter).token, nil)
		wantToken(t, cache, "1")
		cache.Refused("1")
		wantToken(t, cache, "1")
		time.Sleep(6 * time.Second)
		wantToken(t, cache, "2")
		cache.Refused("1")
		time.Sleep(time.Minute)
		wantToken(t, cache, "2")
	})
}

func TestASourceThatHangsIsGivenUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		began := time.Now()
		_, err := oauth.NewCache(func(ctx context.Context) (oauth.Token, error) {
			<-ctx.Done()
			return oauth.Token{}, ctx.Err()
		}, nil).Token(t.Context())
		if err == nil || time.Since(began) >= 10*time.Second {
			t.Errorf("got %v after %v", err, time.Since(began))
		}
	})
}
