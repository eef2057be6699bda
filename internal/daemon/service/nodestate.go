package service

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"sync/atomic"

	"github.com/triggerd/triggerd/sink"
	"github.com/triggerd/triggerd/triggers"
)

// A nodeState is a node as its reconciler's last pass left it. It never changes, so it is read without a lock.
type nodeState struct {
	// id is empty, and aliveCtx nil, until the first node has joined.
	id       string
	aliveCtx context.Context
	// plan is nil until the node has read the catalog.
	plan  *plan
	units map[string]*unit
	// blocked says why each unit that this node should run is not running, or not as planned.
	blocked map[string]error
}

// A stateSource gives the state of whichever node is running now. The state is never nil.
type stateSource interface{ state() *nodeState }

// currentNode is where one node after another publishes its state. Its zero value has no node.
type currentNode struct{ published atomic.Pointer[nodeState] }

func (c *currentNode) publish(state *nodeState) { c.published.Store(state) }

func (c *currentNode) state() *nodeState {
	if state := c.published.Load(); state != nil {
		return state
	}
	return new(nodeState)
}

// spec returns nil if the plan has no such unit.
func (s *nodeState) spec(key string) *unitSpec {
	if s.plan == nil {
		return nil
	}
	return s.plan.specs[key]
}

// sortedUnits are in order of key.
func (s *nodeState) sortedUnits() []*unit {
	units := make([]*unit, 0, len(s.units))
	for _, key := range slices.Sorted(maps.Keys(s.units)) {
		units = append(units, s.units[key])
	}
	return units
}

// runnerStatus merges the status of the runners.
func (s *nodeState) runnerStatus() (all triggers.Status) {
	for _, u := range s.sortedUnits() {
		if u.runner == nil {
			continue
		}
		status := u.runner.Status()
		all.Streams = append(all.Streams, status.Streams...)
		if all.Warnings == nil { // they are about the machine, so every runner has the same
			all.Warnings = status.Warnings
		}
		all.StoreErr, all.StateErr = cmp.Or(all.StoreErr, status.StoreErr), cmp.Or(all.StateErr, status.StateErr)
	}
	return all
}

// sinkStatus lists the status of the dispatchers.
func (s *nodeState) sinkStatus() (all []sink.Status) {
	for _, u := range s.sortedUnits() {
		if u.dispatcher != nil {
			all = append(all, u.dispatcher.Status()...)
		}
	}
	return all
}

// leases lists those that the units run under, in order.
func (s *nodeState) leases() (keys []string) {
	for key, u := range s.units {
		if u.store.hasLease() {
			keys = append(keys, key)
		}
	}
	slices.Sort(keys)
	return keys
}
