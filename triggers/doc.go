// Package triggers is the contract of a trigger, and the [Runner] that joins triggers to streams and a store.
//
// To write a trigger, implement [Trigger], and [Timed] if it keeps state or timers. To test one, fill in a [Call] or
// use a [Simulation]. The built-in kinds are in the packages below this one.
package triggers

// How the runner is built. docs/architecture.md follows one message through these parts.
//
//	Runner        starts and stops the rest                                      runner.go
//	environment   what all the parts share: settings, store, manager, tasks      environment.go
//	registry      the streams and triggers by name; applies changes to them      registry.go, streams.go, install.go
//	stream        keeps one source open, and its triggers subscribed             stream.go, subscription.go
//	screener      refuses the messages that no trigger should see                screen.go
//	entry         one named trigger, through all changes of its definition       entry.go
//	row           one definition of a match trigger, in its stream's table       ruletable.go
//	ruleSet       runs a stream's rows on its poll loop                          ruleset.go, rulematch.go
//	worker        a trigger's own queue, calls and parking; a row seldom has one worker.go, rowworkers.go
//	consumer      the goroutine that takes a worker's messages from its queue    consumer.go
//	instance      one definition of a trigger; makes its calls                   instance.go, stateful.go
//	watchdog      finds slow and stuck triggers                                  watchdog.go, blocking.go
//	refresher     reads pauses and counts of parked messages from the store      refresh.go
//	(limits)      memory for results; room for parked messages                   memory.go, parkedlimit.go
//	drainer       waits for the end of Runner.Drain                              drain.go
//
// The parts in internal/ know none of these types, and have tests of their own:
//
//	parking       a trigger's states, and its parked messages                    joined in parking.go
//	state         keyed state and timers, and their commits                      joined in stateful.go
//	redrive       retries of dead letters                                        joined in redrive.go
//	monitor       a stream's health, lag and warnings
//	calls         one call at a time; interruption; replacement
//	inline        how a built-in trigger offers itself as a row
//	gate          memory that all triggers hold together
//	tasks         the goroutines, and the two contexts that end them
//
// Lock order. A goroutine that holds one of these locks takes only those that the arrows lead to, on any line:
//
//	refresher.lock → registry.mu → stream.mu → parking.Machine.mu → holds.Board
//	                               stream.mu → broker.Manager → subscriber.Set → lanes.Set
//	batch lock → call lock → state.Shard.mu → broker.Manager
//	             call lock → parking.Machine.mu
//	redriver's lock → state.Shard.mu
//
// The locks of monitor.Monitor, progress.Tracker, state.Aging, parking.Limit and gate.Gate come after all of these.
//
// A stream's poll loop takes stream.mu for each chunk, and registry.mu to give a row a worker. So nothing may wait for
// a poll loop while it holds either.
//
// The batch lock and the call lock belong to a calls.Caller. Of the locks in the diagram, only they, refresher.lock and
// the redriver's lock are held while a call or the store is waited for, and the wait for each ends with a context. A
// trigger's other code must be quick: Route and StateOptions run under registry.mu, AdjustToClock under state.Shard.mu.
