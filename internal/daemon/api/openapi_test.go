package api

import (
	"encoding/json"
	"fmt"
	"maps"
	"math"
	"net/http"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/daemon/history"
	"github.com/triggerd/triggerd/internal/daemon/recorder"
	"github.com/triggerd/triggerd/internal/daemon/report"
	"github.com/triggerd/triggerd/internal/daemon/trial"
	"github.com/triggerd/triggerd/internal/testing/kindtest"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/producer"
)

func asJSON(value any) (decoded any) {
	if err := json.Unmarshal(must(json.Marshal(value)), &decoded); err != nil {
		panic(err)
	}
	return decoded
}

var document = sync.OnceValue(func() any { return asJSON(must(openAPI(kindtest.BuiltIn().TriggerKinds))) })

// at goes down through objects, and follows references. It returns nil if there is nothing there.
func at(from any, keys ...string) object {
	o, _ := from.(object)
	if ref, ok := o["$ref"].(string); ok {
		o = at(document(), strings.Split(ref, "/")[1:]...)
		if o == nil {
			panic("there is no " + ref)
		}
	}
	if len(keys) == 0 {
		return o
	}
	return at(o[keys[0]], keys[1:]...)
}

func listOf(value any) []any {
	if list, ok := value.([]any); ok || value == nil {
		return list
	}
	return []any{value}
}

func propertiesOf(schema object) object {
	all := object{}
	maps.Copy(all, at(schema, "properties"))
	for _, part := range listOf(schema["allOf"]) {
		maps.Copy(all, at(part, "properties"))
	}
	return all
}

func typesOf(value any) []any {
	if n, ok := value.(float64); ok && n == math.Trunc(n) {
		return []any{"number", "integer"}
	}
	return []any{map[reflect.Kind]string{
		reflect.Invalid: "null", reflect.Bool: "boolean", reflect.Float64: "number", reflect.String: "string",
		reflect.Slice: "array", reflect.Map: "object",
	}[reflect.ValueOf(value).Kind()]}
}

// placeholder is every string of a filled value, and stands for any choice.
const placeholder = "x"

// faultsOf knows the keywords that the document uses, and refuses a field that it does not list. If whole, the value
// must have all that it does list.
func faultsOf(value any, schema object, path string, whole bool) (faults []string) {
	note := func(format string, args ...any) { faults = append(faults, path+": "+fmt.Sprintf(format, args...)) }
	types, text := listOf(schema["type"]), fmt.Sprint(value)
	pattern, _ := schema["pattern"].(string)
	switch {
	case types != nil && !slices.ContainsFunc(typesOf(value), func(t any) bool { return slices.Contains(types, t) }):
		note("%.100s is not of type %v", text, types)
	case schema["enum"] != nil && value != placeholder && !slices.Contains(listOf(schema["enum"]), value):
		note("%s is not among %v", text, schema["enum"])
	case pattern != "" && !regexp.MustCompile(pattern).MatchString(text):
		note("%s does not match %s", text, pattern)
	}
	if list, ok := value.([]any); ok && schema["items"] != nil {
		for _, element := range list {
			faults = append(faults, faultsOf(element, at(schema, "items"), path+"[]", whole)...)
		}
	}
	fields, _ := value.(object)
	properties := propertiesOf(schema)
	for name, field := range fields {
		if inner := at(properties, name); inner != nil {
			faults = append(faults, faultsOf(field, inner, path+"."+name, whole)...)
		} else if inner := at(schema, "additionalProperties"); inner != nil {
			faults = append(faults, faultsOf(field, inner, path+"."+name, whole)...)
		} else if len(properties) > 0 {
			note("%s is not documented", name)
		}
	}
	for name := range properties {
		if _, given := fields[name]; !given && (whole || slices.Contains(listOf(schema["required"]), any(name))) {
			note("%s is missing", name)
		}
	}
	return faults
}

var nameInPath = regexp.MustCompile(`^(/v1/(?:triggers|sinks)/)[^/]+`)

func faultsOfAnswer(r *http.Request, a answer) []string {
	responses := at(document(), "paths", nameInPath.ReplaceAllString(r.URL.Path, "$1{name}"),
		strings.ToLower(r.Method), "responses")
	response := at(responses, fmt.Sprint(a.code))
	switch {
	case responses == nil:
		return nil // the page, or no route
	case response == nil && strings.Contains(fmt.Sprint(at(responses, "default")["description"]), fmt.Sprint(a.code)):
		response = at(responses, "default")
	}
	contentType, _, _ := strings.Cut(a.header.Get("Content-Type"), ";")
	schema := at(response, "content", contentType, "schema")
	var value any = a.body
	if schema == nil || contentType == "application/json" && json.Unmarshal([]byte(a.body), &value) != nil {
		return []string{fmt.Sprintf("%d with %s: %.200s", a.code, contentType, a.body)}
	}
	return faultsOf(value, schema, "the answer", false)
}

// filled returns a value with something in every field, list and map.
func filled[T any]() (value T) {
	fill(reflect.ValueOf(&value).Elem())
	return value
}

func fill(v reflect.Value) {
	switch t := v.Type(); {
	case t == reflect.TypeFor[time.Time]():
		v.Set(reflect.ValueOf(time.Now()))
	case t == reflect.TypeFor[json.RawMessage]():
		v.SetBytes([]byte(`"x"`))
	case t.Kind() == reflect.Struct:
		for _, field := range v.Fields() {
			if field.CanSet() {
				fill(field)
			}
		}
	case t.Kind() == reflect.Pointer:
		v.Set(reflect.New(t.Elem()))
		fill(v.Elem())
	case t.Kind() == reflect.Slice:
		v.Set(reflect.MakeSlice(t, 1, 1))
		fill(v.Index(0))
	case t.Kind() == reflect.Map:
		key, element := reflect.New(t.Key()).Elem(), reflect.New(t.Elem()).Elem()
		fill(key)
		fill(element)
		v.Set(reflect.MakeMap(t))
		v.SetMapIndex(key, element)
	case t.Kind() == reflect.String:
		v.SetString(placeholder)
	case t.Kind() == reflect.Bool:
		v.SetBool(true)
	case v.CanInt():
		v.SetInt(1)
	case v.CanUint():
		v.SetUint(1)
	default:
		v.SetFloat(1.5)
	}
}

func TestTheSchemasHaveExactlyTheFieldsOfTheTypes(t *testing.T) {
	t.Parallel()
	const odd = "\xff"
	event := persist.Event{MessageID: odd, Key: []byte(odd), To: "ops", Data: []byte(odd)}
	letter := persist.DeadLetter{
		Reason: odd, MessageID: odd, Key: []byte(odd), Body: []byte(odd), Partial: true, Retry: true,
		Topic: odd, Parent: []byte(odd),
		Headers: []producer.Header{{Name: odd, Value: []byte(odd)}},
	}
	wholeLetter := asJSON(json.RawMessage(deadLetterTable.appendRow(nil, &letter))).(object)
	wholeLetter["body"] = nil // which never stands beside body_base64
	schemas := at(document(), "components", "schemas")
	for _, c := range []struct {
		schema object
		value  any
	}{
		{at(schemas, "Status"), filled[report.Status]()},
		{at(schemas, "Trigger", "properties", "status"), filled[report.TriggerStatus]()},
		{at(schemas, "Timeline"), filled[recorder.Timeline]()},
		{at(schemas, "History", "properties", "samples"), filled[[]history.Sample]()},
		{at(schemas, "Question"), filled[tryRequest]()},
		{at(schemas, "Answer"), filled[trial.Answer]()},
		{at(schemas, "Error"), filled[refusal]()},
		{at(schemas, "Event"), json.RawMessage(eventTable.appendRow(nil, &event))},
		{at(schemas, "DeadLetter"), wholeLetter},
	} {
		for _, fault := range faultsOf(asJSON(c.value), c.schema, fmt.Sprintf("%T", c.value), true) {
			t.Error(fault)
		}
	}
	if faults := faultsOf(object{"count": "1", "more": nil}, at(schemas, "Count"), "", false); len(faults) != 2 {
		t.Errorf("the check finds only %q in a bad value", faults)
	}
}

func TestTheDefinitionHasExactlyTheKeysOfATrigger(t *testing.T) {
	t.Parallel()
	configured, documented := map[string]bool{}, map[string]bool{}
	for _, key := range config.Keys(config.Options{TriggerKinds: kindtest.BuiltIn().TriggerKinds}) {
		if path, ok := strings.CutPrefix(key.Path, "triggers.NAME."); ok {
			configured[path] = key.Required
		}
	}
	for name, schema := range at(document(), "components", "schemas", "Definition", "properties") {
		documented[name] = false
		for inner := range at(schema, "properties") {
			documented[name+"."+inner] = slices.Contains(listOf(at(schema)["required"]), any(inner))
		}
	}
	if diff := cmp.Diff(configured, documented); diff != "" {
		t.Errorf("whether each key is required (-configuration +document):\n%s", diff)
	}
}

func TestTheDocumentHasExactlyTheRoutesAndParameters(t *testing.T) {
	t.Parallel()
	b := newBench(t, config.HTTP{Token: token})
	served, documented := map[string][]string{}, map[string][]string{}
	for _, e := range endpoints {
		served[e.method+" "+e.path] = slices.Sorted(strings.FieldsSeq(e.parameters))
	}
	for path, item := range at(document(), "paths") {
		for method, operation := range at(item) {
			if method == "parameters" {
				continue
			}
			line := strings.ToUpper(method) + " " + path
			documented[line] = nil
			for _, parameter := range listOf(at(operation)["parameters"]) {
				if at(parameter)["in"] == "query" {
					documented[line] = append(documented[line], at(parameter)["name"].(string))
					b.checkParameter(line, at(parameter))
				}
			}
			slices.Sort(documented[line])
			if open := at(operation)["security"] != nil; open != (b.ask(line, "", "Authorization: ").code != 401) {
				t.Errorf("%s: the document says that it needs no token: %v", line, open)
			}
		}
	}
	if diff := cmp.Diff(served, documented); diff != "" {
		t.Errorf("(-served +documented):\n%s", diff)
	}
	if a := b.get("/v1/openapi.json").want(200, `"openapi":"3.1.0"`); strings.Contains(a.body, ":null") {
		t.Error("the document has a key with no value, as when a text with a comma lacks its quotes")
	}
}

// checkParameter tries the values that the document allows, and some that it does not.
func (b *bench) checkParameter(line string, parameter object) {
	schema := at(parameter, "schema")
	good, bad := slices.Clone(listOf(schema["enum"])), []any{}
	if schema["type"] != "string" || schema["enum"] != nil || schema["pattern"] != nil {
		bad = append(bad, "nonsense")
	}
	for bound, beyond := range map[string]float64{"minimum": -1, "maximum": 1} {
		if n, ok := schema[bound].(float64); ok {
			good, bad = append(good, n), append(bad, n+beyond)
		}
	}
	body := map[string]string{"POST /v1/triggers": "triggers: {}"}[line]
	for _, value := range append(good, "") {
		b.ask(fmt.Sprint(line, "?", parameter["name"], "=", value), body).want(200)
	}
	for _, value := range bad {
		b.ask(fmt.Sprint(line, "?", parameter["name"], "=", value), "").want(400, fmt.Sprintf(`"key":%q`, parameter["name"]))
	}
}

// windowSettings is a made-up kind of trigger, with a section among its keys.
type windowSettings struct {
	config.TriggerSettings
	From struct {
		When string        `key:"when,required"`
		Wait time.Duration `key:"wait"`
	} `key:"from"`
}

func (*windowSettings) Expressions() []config.Expression {
	return []config.Expression{{Key: "from.when"}}
}

func TestTheDocumentDescribesAnyKindOfTriggerThatIsRegistered(t *testing.T) {
	t.Parallel()
	kind := config.TriggerKind{
		Name: "window", Description: "Fires.", Input: config.FromClock,
		New: func() config.TriggerSettings { return new(windowSettings) },
	}
	definition := at(asJSON(must(openAPI([]config.TriggerKind{kind}))), "components", "schemas", "Definition")
	from := at(definition, "properties", "window", "properties", "from")
	if fmt.Sprint(from["required"]) != "[when]" || at(from, "properties", "wait")["type"] != "string" ||
		at(from, "properties", "when")["description"] != "An expression in CEL." {
		t.Errorf("the section is described as %v", from)
	}
	want := []any{object{"name": "window", "description": "Fires.", "takes_stream": false, "example": object{}}}
	if diff := cmp.Diff(want, definition["x-kinds"]); diff != "" {
		t.Errorf("the page's kinds (-want +got):\n%s", diff)
	}
}
