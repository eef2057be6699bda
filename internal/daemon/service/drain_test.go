package service

import (
	"errors"
	"testing"
	"time"

	"github.com/triggerd/triggerd/internal/daemon/cluster"
	"github.com/triggerd/triggerd/internal/daemon/counts"
	"github.com/triggerd/triggerd/triggers"
)

// A drainPeers is a node of some age, whose store is up.
type drainPeers struct{ since time.Duration }

func (p drainPeers) age() time.Duration                  { return p.since }
func (drainPeers) silentTooLong(other cluster.Node) bool { return other.Silent > time.Second }
func (drainPeers) Totals() counts.Totals                 { return counts.Totals{} }
func (drainPeers) runnerStatus() triggers.Status         { return triggers.Status{} }

func TestADrainGivesUpOnABlockedUnitUnlessItsOwnerIsDying(t *testing.T) {
	state := &nodeState{plan: newPlan(oneSink(1)), blocked: map[string]error{"sink/out": errLeased}}
	for name, c := range map[string]struct {
		age, ownerSilent time.Duration
		over             bool
	}{
		"within the timeout":  {age: time.Second},
		"past the timeout":    {age: time.Minute, over: true},
		"the owner is silent": {age: time.Minute, ownerSilent: time.Minute},
	} {
		peers := drainPeers{c.age}
		view := cluster.View{
			Nodes: []cluster.Node{{ID: "other", Silent: c.ownerSilent}}, Owners: map[string]string{"sink/out": "other"},
		}
		d := &drain{timeout: time.Minute, member: peers, counter: peers, status: peers}
		if over, err := d.finish(t.Context(), state, view); over != c.over || errors.Is(err, errLeased) != c.over {
			t.Errorf("%s: got %v and %v", name, over, err)
		}
	}
}
