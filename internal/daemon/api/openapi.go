package api

import (
	_ "embed"
	"encoding/json"
	"net/http"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/daemon/config/decode"
)

// openAPISource describes everything but the kinds of trigger, which depend on the daemon.
//
//go:embed openapi.yaml
var openAPISource []byte

// An object is a part of the OpenAPI document.
type object = map[string]any

// A formKind is what the page's form needs to know of a kind of trigger.
type formKind struct {
	Name        string          `json:"name"`
	Description string          `json:"description"`
	TakesStream bool            `json:"takes_stream"`
	Example     json.RawMessage `json:"example"`
}

// openAPI returns the document, with the kinds added to the schema of a trigger's definition.
func openAPI(kinds []config.TriggerKind) (object, error) {
	var document object
	if err := yaml.Unmarshal(openAPISource, &document); err != nil {
		return nil, err
	}
	definition := document["components"].(object)["schemas"].(object)["Definition"].(object)
	forms := make([]formKind, len(kinds))
	for i, kind := range kinds {
		definition["properties"].(object)[kind.Name] = kindSchema(kind)
		forms[i] = formKind{kind.Name, kind.Description, kind.TakesStreamKey(), exampleOf(kind)}
	}
	definition["x-kinds"] = forms // a list, since the order of the properties is lost
	return document, nil
}

// exampleOf returns the kind's example. For one that has none, it lists the required keys for the user to fill in.
func exampleOf(kind config.TriggerKind) json.RawMessage {
	if kind.Example != "" {
		return json.RawMessage(kind.Example)
	}
	blanks := map[string]string{}
	for _, key := range decode.Keys("", kind.SettingsType()) {
		if key.Required && !strings.Contains(key.Path, ".") {
			blanks[key.Path] = ""
		}
	}
	example, _ := json.Marshal(blanks) // strings always encode
	return example
}

// kindSchema describes a kind's keys as they may have been written, which is how the API gives them back.
func kindSchema(kind config.TriggerKind) object {
	settings := kind.New()
	sections := map[string]object{"": {"type": "object", "properties": object{}}}
	for _, key := range decode.Keys("", kind.SettingsType()) {
		schema := valueSchema(key.Type, key.Item)
		if slices.ContainsFunc(settings.Expressions(), func(e config.Expression) bool { return e.Key == key.Path }) {
			schema = object{"$ref": "#/components/schemas/Expression"}
		}
		sections[key.Path] = schema

		dot := strings.LastIndexByte(key.Path, '.')
		parent, name := sections[key.Path[:max(dot, 0)]], key.Path[dot+1:]
		parent["properties"].(object)[name] = schema
		if key.Required {
			required, _ := parent["required"].([]string)
			parent["required"] = append(required, name)
		}
	}
	return sections[""]
}

func valueSchema(keyType, itemType decode.KeyType) object {
	switch keyType {
	case decode.BoolKey:
		return object{"type": []string{"boolean", "string"}}
	case decode.IntegerKey:
		return object{"type": []string{"integer", "string"}}
	case decode.NumberKey:
		return object{"type": []string{"number", "string"}}
	case decode.DurationKey:
		return object{"type": "string", "description": "Such as `90s` or `2d`."}
	case decode.ListKey:
		return object{"type": []string{"array", "string", "null"}, "items": valueSchema(itemType, decode.TextKey)}
	case decode.SectionKey:
		return object{"type": "object", "properties": object{}}
	case decode.MapKey, decode.NamedKey:
		return object{"type": "object"}
	default:
		return object{"type": "string"}
	}
}

func (h *handler) description(c *call) error {
	document, err := h.openAPI()
	if err != nil {
		return refuse(http.StatusInternalServerError, "openapi.yaml: %v", err)
	}
	return c.reply(http.StatusOK, document)
}
