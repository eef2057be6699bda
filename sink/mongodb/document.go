package mongodb

import (
	"errors"
	"fmt"
	"strconv"
	"strings"

	"go.mongodb.org/mongo-driver/v2/bson"

	"github.com/triggerd/triggerd/internal/jsondoc"
	"github.com/triggerd/triggerd/persist"
)

// MongoDB's limits. Well past them it fails the whole command, which would look like an outage.
const (
	maxDepth = 100
	maxBytes = 16 << 20
)

type document struct {
	id      string
	time    bson.DateTime
	encoded bson.Raw
}

// documentOf gives the event's JSON object, with id as _id and time as a date. The data is plain JSON and not Extended
// JSON, so a member such as "$date" or "$code" means nothing.
func documentOf(event persist.Event) (document, error) {
	doc, err := jsondoc.Parse(event.AppendJSON(nil))
	if err != nil {
		return document{}, err
	}
	if doc.Depth() > maxDepth {
		return document{}, fmt.Errorf("the document nests %d deep, and MongoDB allows %d", doc.Depth(), maxDepth)
	}
	members, err := objectOf(doc.Root())
	if err != nil {
		return document{}, err
	}
	for i := range members {
		switch members[i].Key {
		case "id":
			members[i].Key = "_id"
		case "time":
			members[i].Value = bson.NewDateTimeFromTime(event.Time)
		}
	}
	encoded, err := bson.Marshal(members)
	if err == nil && len(encoded) > maxBytes {
		err = fmt.Errorf("the document has %d bytes, and MongoDB allows %d", len(encoded), maxBytes)
	}
	return document{event.ID.String(), bson.NewDateTimeFromTime(event.Time), encoded}, err
}

// objectOf keeps the last of a repeated name, as expressions do.
func objectOf(object jsondoc.Value) (bson.D, error) {
	members, positions := bson.D{}, map[string]int{}
	for name, raw := range object.Members() {
		if strings.ContainsRune(name, 0) {
			return nil, errors.New("a field's name has a NUL, which BSON cannot hold")
		}
		value, err := valueOf(raw)
		if err != nil {
			return nil, err
		}
		if at, repeated := positions[name]; repeated {
			members[at].Value = value
			continue
		}
		positions[name] = len(members)
		members = append(members, bson.E{Key: name, Value: value})
	}
	return members, nil
}

func valueOf(raw jsondoc.Value) (any, error) {
	switch raw.Kind() {
	case jsondoc.String:
		return raw.Text(), nil
	case jsondoc.Bool:
		return raw == "true", nil
	case jsondoc.Number:
		return numberOf(string(raw))
	case jsondoc.Object:
		return objectOf(raw)
	case jsondoc.Array:
		elements := bson.A{}
		for element := range raw.Elements() {
			value, err := valueOf(element)
			if err != nil {
				return nil, err
			}
			elements = append(elements, value)
		}
		return elements, nil
	default:
		return bson.Null{}, nil
	}
}

// numberOf never rounds an integer. One beyond 64 bits becomes a string, and not a decimal, at which some compatible
// servers hang up.
func numberOf(text string) (any, error) {
	if whole, err := strconv.ParseInt(text, 10, 64); err == nil {
		return whole, nil
	}
	if !strings.ContainsAny(text, ".eE") {
		return text, nil
	}
	double, err := strconv.ParseFloat(text, 64)
	if err != nil {
		return nil, fmt.Errorf("BSON cannot hold the number %.50s", text)
	}
	return double, nil
}
