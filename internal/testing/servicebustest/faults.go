package servicebustest

// Stats are what the stand-in has counted since the entity was created.
type Stats struct {
	// Messages are those still in the entity, of which Locked are with a receiver.
	Messages, Locked int
	// Sessions counts the sessions that are locked.
	Sessions int
	// Failures counts abandons and expired locks, each of which uses up one of a message's deliveries.
	Completed, Deliveries, Failures int
	// Surveys counts peeks and listings of sessions.
	Surveys int
	// HeldSettlements counts those that wait because of Faults.HoldSettlements.
	HeldSettlements int
}

// Faults last until the next call of SetFaults.
type Faults struct {
	// LoseLocks makes that many settlements find that their lock has just expired.
	LoseLocks int `json:"loseLocks"`
	// HoldSettlements leaves settlements unanswered, until it is unset.
	HoldSettlements bool `json:"holdSettlements"`
	// DeclineSurveys answers peeks and listings of sessions with status 501.
	DeclineSurveys bool `json:"declineSurveys"`
	// ThrottleSurveys answers them with status 503.
	ThrottleSurveys bool `json:"throttleSurveys"`
}

func (e *Entity) do(c command) Stats {
	e.tb.Helper()
	c.Address = e.Queue
	if e.Queue == "" {
		c.Address = e.Topic + "/Subscriptions/" + e.SubscriptionName
	}
	return e.peer.do(c)
}

// Stats asks the stand-in.
func (e *Entity) Stats() Stats { return e.do(command{Command: "stats"}) }

// SetFaults replaces the faults.
func (e *Entity) SetFaults(faults Faults) { e.do(command{Command: "faults", Faults: faults}) }

// SendWithProperty adds a message with a property of an AMQP type that the SDK cannot send, such as "Decimal128" or
// "CharUTF32". The session counts only if the entity has sessions.
func (e *Entity) SendWithProperty(session, body, property, amqpType string) {
	if !e.Sessions {
		session = ""
	}
	e.do(command{Command: "send", Message: &peerMessage{Session: session, Body: body, Property: property, Type: amqpType}})
}

// ExpireLocks ends every lock on a message or a session now.
func (e *Entity) ExpireLocks() { e.do(command{Command: "expire"}) }

// DetachReceivers closes every receiving link, as the service does during maintenance.
func (e *Entity) DetachReceivers() { e.do(command{Command: "detach"}) }

// SilenceReceivers gives no more messages to the links that are attached now, and no sign of it.
func (e *Entity) SilenceReceivers() { e.do(command{Command: "silence"}) }

// Delete removes the entity and its messages.
func (e *Entity) Delete() { e.do(command{Command: "delete"}) }

// Create makes the entity again after Delete.
func (e *Entity) Create() {
	e.do(command{Command: "create", Settings: &peerSettings{
		LockMillis: e.Lock.Milliseconds(), MaxDeliveries: e.MaxDeliveries, Sessions: e.Sessions, Partitioned: e.Partitioned,
	}})
}
