// Package service turns a configuration into a running daemon.
//
// # The parts
//
// A [Service] opens the store, serves HTTP and runs one node after another. The rest is done by parts that know nothing
// of it:
//
//	reloader       the configuration file and the catalog, and SIGHUP
//	storeMonitor   whether the store can be reached, and what is wrong with it
//	node           one life as a member of the cluster; a new one follows a lapse or a rollback
//	  membership   renews the node's row in the store, and ends the node if that fails for too long
//	  reconciler   starts, changes and stops units until they match the plan
//	  unitFactory  builds a unit: its runner or dispatcher, and its fenced store
//	observer       passes what the units do to the metrics, the recorder and the counts
//	notifier       wakes the sinks and the API's followers when events are stored
//	reporter       the status, readiness and figures, with a stallDetector
//	statusSaver    keeps counts, charts and incidents in the store, with a tally of this node's counts
//
// The reconciler publishes a nodeState after each pass. That is all that the other parts see of a node.
//
// # A unit's life
//
// A plan divides the configuration into unitSpecs: a stream with its triggers, a group of schedules, or a sink. A unit
// is one of those at work. An exclusive one runs on one node of the cluster at a time, under a lease.
//
//	planned ──(lease taken, unit built)──▶ running ──finish or abort──▶ stopping ──▶ done ──▶ removed
//	 ▲   │                                  │  ▲                                                 │
//	 │   └─ blocked: tried on every pass    └──┘ update: its triggers change in place            │
//	 └───────────────────────── if the plan still has it, a new unit starts ─────────────────────┘
//
// A unit finishes, completing the work in flight, when its settings change, the plan drops it, its lease is assigned to
// another node, or the daemon stops. It aborts, dropping that work, when it loses its lease or its node ends early.
// Either way its lease is given up only once it is done. Until then the fence of its unitStore refuses any write that
// comes too late. In a drain, a stream's unit also becomes done by itself, and then stays so.
//
// # Lock order
//
// Each line is a chain, taken from left to right. The store's own locks come after all of them.
//
//	reloader.mu → control.Catalog.mu → the catalog's holds.Board locks
//	membership.renewing → the runners' and dispatchers' locks, to read their status
//	membership.renewing → cluster.Member.mu
//	tally.visiting → tally.mu
//	txMerger.writing → txMerger.mu
//
// No other lock is taken while that of an eventSignal or of strandedRetries is held.
//
// The runners and dispatchers call the observer, the notifier and their unitStore from their own goroutines, and may
// hold their own locks meanwhile. So those three must never wait for the reconciler, nor take reloader.mu or
// membership.renewing.
package service
