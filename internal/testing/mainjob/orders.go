package mainjob

import (
	"bytes"
	"encoding/json"
	"fmt"

	"github.com/twmb/franz-go/pkg/kgo"
)

const (
	// Triggers counts those of a run: one for each tenant, and one for large orders.
	Triggers = tenants + 1
	tenants  = 49

	smallAmount, largeAmount = 100, 990
)

// An order is one message. All of it follows from its ID, so the events that it must fire are known.
type order struct {
	id, amount int
	tenant     string
}

func orderWith(id int) order {
	return order{id: id, amount: id * 7919 % 1000, tenant: tenantName(id % tenants)}
}

func tenantName(number int) string { return fmt.Sprint("tenant-", number) }

func (o order) record() *kgo.Record {
	return kgo.KeyStringRecord(o.tenant, fmt.Sprintf(`{"id":%d,"tenant":%q,"amount":%d}`, o.id, o.tenant, o.amount))
}

// fires returns the triggers whose conditions, as configuration writes them, the order meets.
func (o order) fires() (triggers []string) {
	if o.amount > smallAmount {
		triggers = append(triggers, o.tenant)
	}
	if o.amount > largeAmount {
		triggers = append(triggers, "large")
	}
	return triggers
}

func (j *job) configuration() []byte {
	text := fmt.Appendf(nil, `store: %q
streams:
  orders:
    kafka: {brokers: [%q], topics: [%s], group: %[3]s, session_timeout: %v}
triggers:
  large: {stream: orders, when: body.amount > %d, emit: body.id}
`, j.Store, j.Broker, j.Topic, j.SessionTimeout, largeAmount)
	for number := range tenants {
		text = fmt.Appendf(text, "  %s: {stream: orders, when: body.tenant == %[1]q && body.amount > %d, emit: body.id}\n",
			tenantName(number), smallAmount)
	}
	return text
}

// An event is what identifies a line of `triggerd events`.
type event struct {
	Trigger string `json:"trigger"`
	Order   int    `json:"data"`
}

// compareEvents checks that the listed events are exactly those of the first orders, and counts them.
func compareEvents(listed []byte, orders int) (count int, err error) {
	missing := map[event]bool{}
	for id := range orders {
		for _, trigger := range orderWith(id).fires() {
			missing[event{trigger, id}] = true
		}
	}
	for line := range bytes.Lines(listed) {
		var e event
		if err := json.Unmarshal(line, &e); err != nil {
			return count, fmt.Errorf("read the event %s: %w", line, err)
		}
		if !missing[e] {
			return count, fmt.Errorf("an event is stored twice, or should not have fired: %s", line)
		}
		delete(missing, e)
		count++
	}
	for e := range missing {
		return count, fmt.Errorf("%d events are missing, such as that of trigger %s for order %d",
			len(missing), e.Trigger, e.Order)
	}
	return count, nil
}
