package triggers

// A Change adds, replaces or removes one trigger of a [Runner].
type Change struct {
	Name string
	// Stream and Trigger are for a trigger that watches one of the runner's streams, and Clock for one that watches
	// none. With none of them set, the trigger is removed.
	Stream  string
	Trigger Trigger
	Clock   Timed

	_ [0]func() // not comparable, so that fields of any type can be added
}

// Apply makes all the changes, or on an error none, without disturbing the other triggers or reopening a stream. Once
// it has returned, every message that is read goes to the new set. Triggers that one call adds to a stream start
// together.
//
// A replaced trigger misses nothing, and keeps its parked messages, any hold, and its state if the version is the same.
// A call that is under way is interrupted, and made again once it has returned or [Config.ParkAfter] has passed. A
// removed trigger does not get the messages that were queued for it; its state and parked messages stay in the store,
// for any trigger that later has its name.
//
// Apply waits for no broker or store, so it may be called from [Config.OnCommit], and at any time before the end of the
// run. After that its error is a [broker.ErrStopped].
func (r *Runner) Apply(changes ...Change) error { return r.registry.apply(changes) }
