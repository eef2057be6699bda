package triggers

import (
	"context"

	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/triggers/internal/gate"
)

// These bound all of a runner's triggers together. A budget may allow less.
const (
	// maxResultBytes is for the events and changes of state that have yet to reach the writer, or to be committed by it.
	maxResultBytes = 32 << 20
	// maxParkedPageBytes is for the parked messages that have been read back.
	maxParkedPageBytes = 64 << 20
)

// largeMessage is the size from which a call waits for room for its result. A smaller result takes no more memory than
// the goroutine that makes it.
const largeMessage = 8 << 10

// useBudget gives the gates their shares, and returns the function that closes those.
func (e *environment) useBudget() (closeShares func()) {
	results, pages := e.config.Budget.Share(), e.config.Budget.Share()
	e.state.Results.UseShare(results)
	e.parking.Pages.UseShare(pages)
	return func() {
		results.Close()
		pages.Close()
	}
}

// reserveResult waits until there is room for a result of the message's size. It needs the call lock. The wait cannot
// deadlock, since the store alone frees that room, and it needs no call lock.
func (i *instance) reserveResult(ctx context.Context, m *producer.Message) (*gate.Ticket, error) {
	if len(m.Body) < largeMessage {
		return nil, nil //nolint:nilnil // A nil ticket is valid.
	}
	i.awaitsRoom.Store(true)
	defer i.awaitsRoom.Store(false)
	return i.worker.env.state.Results.Enter(ctx, len(m.Body), i.caller.InCall)
}
