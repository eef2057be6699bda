package postgres

import (
	"context"
	"sync"
)

// liftTimeout leaves a transaction to its caller's deadline alone.
const liftTimeout = "SET LOCAL statement_timeout = 0"

func liftIf(lifted bool) string {
	if lifted {
		return "; " + liftTimeout
	}
	return ""
}

// isTimeout reports that the server cancelled a statement which its caller still wanted.
func isTimeout(ctx context.Context, err error) bool {
	return sqlState(err) == queryCanceled && ctx.Err() == nil
}

// timeouts remembers the work that statement_timeout has cancelled. The same work would be cancelled for ever, so its
// next try has the timeout lifted. Work that has been made smaller has another name, and keeps to the timeout.
type timeouts struct {
	mu    sync.Mutex
	names map[string]bool
}

func (t *timeouts) cancelled(name string) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.names[name]
}

// note records how a try ended.
func (t *timeouts) note(ctx context.Context, name string, err error) {
	const maxNames = 256
	t.mu.Lock()
	defer t.mu.Unlock()
	switch {
	case err == nil:
		delete(t.names, name)
	case isTimeout(ctx, err):
		if t.names == nil || len(t.names) >= maxNames {
			t.names = map[string]bool{}
		}
		t.names[name] = true
	}
}
