package servicebus

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"time"

	"github.com/Azure/azure-sdk-for-go/sdk/messaging/azservicebus"

	"github.com/triggerd/triggerd/producer"
)

func message(from *azservicebus.ReceivedMessage, config *Config, lane string) *producer.Message {
	m := &producer.Message{Lane: lane, Headers: headers(from), Topic: cmp.Or(config.Queue, config.Subscription)}
	if from.EnqueuedTime != nil {
		m.Time = *from.EnqueuedTime
		// Sequence numbers start again when an entity is recreated.
		m.ID = strconv.FormatInt(m.Time.UnixMilli(), 10) + "/"
	}
	// The sender chooses the message ID, which may repeat or be missing.
	if from.SequenceNumber != nil {
		m.ID += strconv.FormatInt(*from.SequenceNumber, 10)
	} else {
		m.ID += fmt.Sprintf("lock-%x", from.LockToken)
	}
	if from.SessionID != nil {
		m.Key = []byte(*from.SessionID)
	} else if from.PartitionKey != nil {
		m.Key = []byte(*from.PartitionKey)
	}
	m.Body, m.Defect = body(from.RawAMQPMessage.Body)
	if m.Body == nil {
		m.Body = []byte{}
	}
	if part := undecodedPart(from); part != "" {
		m.Defect = fmt.Errorf("%s holds an AMQP decimal or char, which the Go SDK cannot read; send it as a string", part)
	}
	return m
}

// undecodedPart names a part of a message in which a value was replaced by a placeholder, if there is one.
func undecodedPart(m *azservicebus.ReceivedMessage) string {
	for name, value := range m.ApplicationProperties {
		if hasPlaceholder(plain(value)) {
			return fmt.Sprintf("property %.100q", name)
		}
	}
	body := m.RawAMQPMessage.Body
	if hasPlaceholder(plain(body.Value)) || hasPlaceholder(plain(slices.Concat(body.Sequence...))) {
		return "the body"
	}
	return ""
}

func hasPlaceholder(value any) bool {
	switch value := value.(type) {
	case string:
		return isPlaceholder(value)
	case []any:
		return slices.ContainsFunc(value, hasPlaceholder)
	case map[string]any:
		return slices.ContainsFunc(slices.Collect(maps.Values(value)), hasPlaceholder)
	}
	return false
}

// body joins data sections, takes a text or binary value as it is, and writes any other value as JSON.
func body(from azservicebus.AMQPAnnotatedMessageBody) ([]byte, error) {
	value := plain(from.Value)
	switch {
	case len(from.Data) == 1:
		return unwrapDataContract(from.Data[0]), nil
	case len(from.Sequence) > 0:
		value = plain(slices.Concat(from.Sequence...))
	case value == nil:
		return unwrapDataContract(bytes.Join(from.Data, nil)), nil
	}
	switch value := value.(type) {
	case string:
		return []byte(value), nil
	case []byte:
		return unwrapDataContract(value), nil
	}
	encoded, err := json.Marshal(value)
	if err != nil {
		return nil, fmt.Errorf("the AMQP body has no JSON form: %w", err)
	}
	return encoded, nil
}

// headers lists the system properties first, so that an application property of the same name wins.
func headers(from *azservicebus.ReceivedMessage) (all []producer.Header) {
	add := func(name string, value any) {
		all = append(all, producer.Header{Name: name, Value: text(plain(value))})
	}
	if p := from.RawAMQPMessage.Properties; p != nil {
		if p.MessageID != nil {
			add("message_id", p.MessageID)
		}
		if p.CorrelationID != nil {
			add("correlation_id", p.CorrelationID)
		}
		for _, property := range []struct {
			name  string
			value *string
		}{{"subject", p.Subject}, {"content_type", p.ContentType}, {"to", p.To}, {"reply_to", p.ReplyTo}} {
			if property.value != nil {
				add(property.name, *property.value)
			}
		}
	}
	for _, name := range slices.Sorted(maps.Keys(from.ApplicationProperties)) {
		add(name, from.ApplicationProperties[name])
	}
	return all
}

func text(value any) []byte {
	switch value := value.(type) {
	case nil:
		return []byte{}
	case []byte:
		return value
	case string:
		return []byte(value)
	case time.Time:
		return value.UTC().AppendFormat(nil, time.RFC3339Nano)
	}
	return fmt.Append(nil, value)
}
