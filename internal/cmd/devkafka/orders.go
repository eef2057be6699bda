package main

import (
	"context"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/twmb/franz-go/pkg/kgo"
)

var (
	tenants = []string{"acme", "globex", "initech", "umbrella"}
	// A type is as likely as it is frequent here.
	orderTypes = []string{"order.created", "order.created", "order.created", "order.paid", "order.cancelled"}
)

// sendOrders writes orders at the given rate a second until ctx ends.
func sendOrders(ctx context.Context, address, topic string, rate float64) error {
	client, err := kgo.NewClient(kgo.SeedBrokers(address), kgo.DefaultProduceTopic(topic),
		kgo.DisableIdempotentWrite(), kgo.DisableClientMetrics())
	if err != nil {
		return err
	}
	defer client.Close()

	const maxBurst = 50_000
	tick := time.NewTicker(20 * time.Millisecond)
	defer tick.Stop()
	began, sent := time.Now(), 0
	for {
		var due []*kgo.Record
		for ; float64(sent) <= time.Since(began).Seconds()*rate && len(due) < maxBurst; sent++ {
			due = append(due, sampleOrder(sent+1))
		}
		if err := client.ProduceSync(ctx, due...).FirstErr(); err != nil && ctx.Err() == nil {
			return fmt.Errorf("sending sample orders: %w", err)
		}
		select {
		case <-tick.C:
		case <-ctx.Done():
			return nil
		}
	}
}

// sampleOrder is keyed by its tenant, and has an amount from 1 to 250.
func sampleOrder(id int) *kgo.Record {
	tenant := tenants[rand.N(len(tenants))]
	return kgo.KeyStringRecord(tenant, fmt.Sprintf(`{"id":%d,"tenant":%q,"type":%q,"amount":%.2f}`,
		id, tenant, orderTypes[rand.N(len(orderTypes))], 1+249*rand.Float64()))
}
