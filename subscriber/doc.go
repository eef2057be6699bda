// Package subscriber shares one stream's messages among its subscribers, and decides when each message is finished.
//
// A [Subscriber] is the stream as one consumer sees it. Programs get one from a broker.Manager, and need nothing else
// in this package but [Member], [Seq] and the errors. A [Set] is all the subscribers of one stream. The manager makes
// one for each stream, gives it what it polls, and tells it what the host has stored.
//
// # The states of a message
//
// [Set.Deliver] routes a message, adds it to its lane, and queues it for each subscriber whose route includes it. For
// each of those subscribers it then goes through these states:
//
//		queued ──Next──▶ held ──Next──▶ passed ──Confirm──▶ acked
//
//	  - Queued: it waits in the subscriber's queue.
//	  - Held: [Subscriber.Next] has returned it. [Subscriber.Bind] ties a [Seq] to it for each thing to be stored.
//	  - Passed: the subscriber has asked for the next message. With no Seq bound, it is acked at once.
//	  - Acked: [Set.Confirm] has confirmed every Seq that was bound to it.
//
// Acked is one of three verdicts. The others are rejected, from [Subscriber.Reject] or [Subscriber.BindReject], and
// failed, if the subscriber leaves, times out or overflows first, or the host fails a Seq. A message is settled once
// every subscriber has given its verdict. Package lanes then advances the broker past it, in the order of its lane.
//
// A [Group] stands for many consumers that need no queue. Deliver calls it before it routes, and what it binds is
// passed at once.
//
// On the fast path, which is for sources that take no acknowledgements, messages are queued and held in the same way.
// They are in no lane, so nothing is bound, confirmed or settled.
//
// # Locks
//
// A set has one lock, which also guards all its subscribers, so fanning out a batch takes one lock however many of them
// it reaches. The order is: a broker.Manager's lock, then the set's, then that of its lanes.Set.
//
// Two functions of the caller run under the set's lock: the wake function of [Subscriber.Poll], and the cancellation of
// the context that [Subscriber.Each] gives to its handler. Selectors, the group, the logger, and the callbacks in
// [SetOptions] run outside it.
package subscriber
