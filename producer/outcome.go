package producer

import "fmt"

// An Outcome counts the verdicts on one message. The counts sum to the subscribers present when it was fanned out.
// For a message that was split, each is the greatest among its parts, and a part that was rejected counts as acked.
type Outcome struct {
	// Acked counts subscribers that passed the message, with everything they fired confirmed as stored, and those
	// whose route excluded it.
	Acked int
	// Failed counts subscribers that did not finish: they crashed, left, timed out or overflowed.
	Failed int
	// Rejected counts subscribers that refused the message for good.
	Rejected int
	// Reason is the first rejecter's reason. It may be of any length and need not be valid UTF-8.
	Reason string
}

// Clean reports whether somebody accepted the message and nobody failed or rejected it.
func (o Outcome) Clean() bool { return o.Acked > 0 && o.Failed == 0 && o.Rejected == 0 }

// String returns the counts as acked/failed/rejected.
func (o Outcome) String() string { return fmt.Sprintf("%d/%d/%d", o.Acked, o.Failed, o.Rejected) }

// An Action is what a producer does with a settled message.
type Action int

const (
	// Redeliver has the broker deliver the message again, with the same ID.
	Redeliver Action = iota
	// Commit acknowledges the message.
	Commit
	// DeadLetter hands the message to the broker's dead-letter facility, if there is one, and acknowledges it.
	DeadLetter
)

// String returns "redeliver", "commit" or "dead_letter".
func (a Action) String() string {
	switch a {
	case Redeliver:
		return "redeliver"
	case Commit:
		return "commit"
	case DeadLetter:
		return "dead_letter"
	}
	return fmt.Sprintf("Action(%d)", int(a))
}

// A Policy turns outcomes into actions. The policies differ only on a message that was both failed and rejected.
type Policy int

const (
	// FailureFirst redelivers such a message, so that the subscriber that failed does not miss it. It is the default.
	FailureFirst Policy = iota
	// RejectFirst dead-letters such a message at once. The subscriber that failed never sees it again.
	RejectFirst
)

// Decide returns the action for an outcome. A message that nobody saw is redelivered.
func (p Policy) Decide(o Outcome) Action {
	switch {
	case o.Clean():
		return Commit
	case o.Rejected > 0 && (o.Failed == 0 || p == RejectFirst):
		return DeadLetter
	}
	return Redeliver
}
