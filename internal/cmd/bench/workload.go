package main

import (
	"fmt"
	"iter"
	"math/rand/v2"
)

const (
	topic      = "orders"
	partitions = 8
	bodyBytes  = 250
)

// A mix says which messages fire, and why the others do not.
type mix string

const (
	fewWatched mix = "1% watched"
	fewLarge   mix = "all watched, 1% fire"
	allFire    mix = "all fire"
	// Trigger K wants the Kth ten customers instead, by arithmetic on two fields, which no route can say.
	ranges mix = "none routed"
)

// A workload is a backlog of orders and the triggers that watch it. Trigger K wants the large orders of tenant tK.
type workload struct {
	Messages, Triggers int
	Mix                mix
	// Avro has the broker hold the orders as Avro, in a schema registry's frames.
	Avro bool
	// Remainder has each condition end in a term that no index serves, in place of the test of the amount.
	Remainder bool
}

func (w workload) String() string {
	text := fmt.Sprintf("%d triggers, %d messages, %s", w.Triggers, w.Messages, w.Mix)
	if w.Avro {
		return text + ", in Avro"
	}
	if w.Remainder {
		return text + ", by a remainder"
	}
	return text
}

func triggerName(k int) string { return fmt.Sprintf("big-order-%d", k) }

func (w workload) condition(k int) string {
	if w.Mix == ranges {
		return fmt.Sprintf(`body.customer.id - %[1]d.0 + body.id >= body.id && `+
			`body.customer.id - %[1]d.0 + body.id < body.id + 10.0`, 10*k)
	}
	if w.Remainder {
		return fmt.Sprintf(`body.type == "order.created" && body.tenant == "t%d" && body.id %% 100 == 0`, k)
	}
	return fmt.Sprintf(`body.type == "order.created" && body.tenant == "t%d" && body.amount > 10`, k)
}

// events is how many events the whole backlog fires.
func (w workload) events() (count int) {
	switch w.Mix {
	case allFire:
		return w.Messages
	case ranges:
		for o := range w.orders() {
			if o.customer < 10*w.Triggers {
				count++
			}
		}
		return count
	default:
		return (w.Messages + 99) / 100
	}
}

type order struct {
	partition        int32
	tenant, customer int
	key, body        []byte
}

// orders yields the same messages on every call. Those that fire are spread over all triggers and partitions.
func (w workload) orders() iter.Seq[order] {
	const unwatchedTenants = 10_000
	return func(yield func(order) bool) {
		random := rand.New(rand.NewPCG(1, 2))
		for i := range w.Messages {
			tenant, amount := random.IntN(w.Triggers), 11+random.IntN(490)
			switch {
			case w.Mix == allFire || i%100 == 0:
			case w.Mix == fewLarge:
				amount = 1 + random.IntN(10)
			default:
				tenant = w.Triggers + random.IntN(unwatchedTenants)
			}
			customer := random.IntN(1e6)
			body := fmt.Appendf(make([]byte, 0, bodyBytes),
				`{"id":%d,"type":"order.created","customer":{"id":%d,"country":"DE"},"tenant":"t%d",`+
					`"items":[{"sku":"SKU-%05d","quantity":%d}],"amount":%d,"currency":"EUR","note":"`,
				i, customer, tenant, random.IntN(1e5), 1+random.IntN(9), amount)
			for len(body) < bodyBytes-len(`"}`) {
				body = append(body, 'a'+byte(random.IntN(26)))
			}
			key := fmt.Appendf(nil, "order-%d", i)
			if !yield(order{int32((i + i/100) % partitions), tenant, customer, key, append(body, `"}`...)}) {
				return
			}
		}
	}
}
