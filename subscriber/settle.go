package subscriber

import (
	"context"

	"github.com/triggerd/triggerd/internal/chans"
	"github.com/triggerd/triggerd/lanes"
	"github.com/triggerd/triggerd/producer"
)

// Messages are settled in two steps. giveVerdict notes one subscriber's verdict on one message. settle then hands all
// that were noted to lanes.Set.Settle, which counts them, and so settles each message that has had its last.
//
// The steps are apart so that the verdicts of one call reach the lanes together. A Confirm of a thousand Seqs then
// takes the lanes' lock once, and causes one Advance for each lane in place of many small ones.

var (
	acked  = producer.Outcome{Acked: 1}
	failed = producer.Outcome{Failed: 1}
)

func rejected(reason string) producer.Outcome { return producer.Outcome{Rejected: 1, Reason: reason} }

// verdicts is a set's account of the verdicts on its messages.
type verdicts struct {
	awaited int             // one for each queued, held or unconfirmed message of each subscriber
	given   []lanes.Verdict // since the last settle; empty whenever the set's lock is free
	idle    chan struct{}   // closed once the set is idle; nil while nobody waits for that
}

// giveVerdict notes a subscriber's verdict on a message. The entry is nil on the fast path.
func (set *Set) giveVerdict(entry *lanes.Entry, verdict producer.Outcome) {
	set.verdicts.awaited--
	if entry != nil {
		set.verdicts.given = append(set.verdicts.given, lanes.Verdict{Entry: entry, Outcome: verdict})
	}
}

// settle hands the verdicts that have been given to the lanes, or drops them if the set is frozen.
func (set *Set) settle() {
	v := &set.verdicts
	if len(v.given) == 0 {
		return
	}
	if set.state < frozen {
		set.options.Lanes.Settle(v.given)
	}
	clear(v.given)
	v.given = v.given[:0]
}

// settleAndUnlock ends every locked section that can give a verdict or freeze the set. It settles before it wakes
// WaitUntilIdle, whose caller may go on to close the lanes.
func (set *Set) settleAndUnlock() {
	set.settle()
	if set.verdicts.idle != nil && set.isIdle() {
		close(set.verdicts.idle)
		set.verdicts.idle = nil
	}
	set.mu.Unlock()
}

func (set *Set) isIdle() bool { return set.verdicts.awaited == 0 || set.state >= frozen }

// WaitUntilIdle blocks until every delivered message has all its verdicts, or the set is frozen or closed.
func (set *Set) WaitUntilIdle(ctx context.Context) error {
	set.mu.Lock()
	if set.verdicts.idle == nil {
		set.verdicts.idle = make(chan struct{})
	}
	idle := set.verdicts.idle
	set.settleAndUnlock() // closes the channel if the set is idle already
	return chans.Receive(ctx, idle)
}
