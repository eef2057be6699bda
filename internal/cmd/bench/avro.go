package main

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"net/http/httptest"

	"github.com/twmb/avro"
	"github.com/twmb/franz-go/pkg/sr"
)

const orderSchemaText = `{"type": "record", "name": "Order", "fields": [
	{"name": "id", "type": "long"},
	{"name": "type", "type": "string"},
	{"name": "customer", "type": {"type": "record", "name": "Customer", "fields": [
		{"name": "id", "type": "long"}, {"name": "country", "type": "string"}]}},
	{"name": "tenant", "type": "string"},
	{"name": "items", "type": {"type": "array", "items": {"type": "record", "name": "Item", "fields": [
		{"name": "sku", "type": "string"}, {"name": "quantity", "type": "int"}]}}},
	{"name": "amount", "type": "long"},
	{"name": "currency", "type": "string"},
	{"name": "note", "type": ["null", "string"]}]}`

var orderSchema = avro.MustParse(orderSchemaText)

// framedAvro returns an order's JSON as a registry's serializer would write it.
func framedAvro(body []byte) ([]byte, error) {
	var value any
	if err := orderSchema.DecodeJSON(body, &value); err != nil {
		return nil, err
	}
	return orderSchema.AppendEncode([]byte{0, 0, 0, 0, 1}, value)
}

// decodeAvro is the bare consumer's work for a record. Like triggerd, that learns the schema only when it runs, so it
// decodes into generic values and not into a struct.
func decodeAvro(framed []byte) error {
	_, payload, err := new(sr.ConfluentHeader).DecodeID(framed)
	var value any
	_, decodeErr := orderSchema.Decode(payload, &value)
	return errors.Join(err, decodeErr)
}

// serveOrderSchema runs a registry that has that one schema until ctx ends, and returns its URL.
func serveOrderSchema(ctx context.Context) string {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		_ = json.NewEncoder(w).Encode(sr.Schema{Schema: orderSchemaText}) // The daemon reports a failure.
	}))
	context.AfterFunc(ctx, server.Close)
	return server.URL
}
