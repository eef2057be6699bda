// Package inline lets a built-in trigger offer itself to its stream's rule set, which runs it with no goroutine or
// queue of its own. Call is a parameter because the runner's package, which defines it, imports this one.
package inline

import "errors"

// ErrNotQuick reports that a rule has given up on a message, which the trigger's Handle must get instead.
var ErrNotQuick = errors.New("the rule needs more time than a rule set allows")

// A Rule is the two halves of a trigger's Handle. Its methods depend only on the message, never block or panic, and are
// safe for concurrent use. Any error but [ErrNotQuick] is the reason to reject the message.
type Rule[Call any] interface {
	// Matches reports whether the trigger fires for the call's message.
	Matches(call *Call) (bool, error)
	// EventData returns the data of the one event that it then fires.
	EventData(call *Call) ([]byte, error)
	// Trigger returns the pointer to the trigger whose rule this is.
	Trigger() any
}

// An Offer is embedded in a trigger, to give its rule without adding to its exported methods.
type Offer[Call any] struct{ rule Rule[Call] }

// NewOffer returns the offer of a rule.
func NewOffer[Call any](rule Rule[Call]) Offer[Call] { return Offer[Call]{rule} }

func (o *Offer[Call]) offered() Rule[Call] { return o.rule }

// RuleOf returns the rule that a trigger offers, or nil. A user's type that embeds a built-in trigger inherits its
// offer, but may have a Handle of its own, and so has no rule.
func RuleOf[Call any](trigger any) (rule Rule[Call]) {
	defer func() { _ = recover() }() // The embedded trigger may be nil, or the zero value.
	if offering, ok := trigger.(interface{ offered() Rule[Call] }); ok && offering.offered().Trigger() == trigger {
		return offering.offered()
	}
	return nil
}
