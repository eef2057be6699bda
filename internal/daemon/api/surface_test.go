package api

import (
	"fmt"
	"strings"
	"testing"

	"github.com/triggerd/triggerd/internal/testing/surface"
)

// Other tests hold the document to the handlers, so its record is theirs. The commands print the same objects.
func TestRoutesAndFieldsKeepTheirRecord(t *testing.T) {
	var lines []string
	for _, e := range endpoints {
		route := e.method + " " + e.path
		lines = append(lines, route)
		for parameter := range strings.FieldsSeq(e.parameters) {
			lines = append(lines, route+" ?"+parameter)
		}
		operation := at(document(), "paths", e.path, strings.ToLower(e.method))
		lines = appendFields(lines, route+" takes ", at(operation, "requestBody", "content", "application/json", "schema"))
		for code := range at(operation, "responses") {
			if strings.HasPrefix(code, "2") {
				lines = appendFields(append(lines, route+" "+code), route+" gives ",
					at(operation, "responses", code, "content", "application/json", "schema"))
			}
		}
	}
	surface.Check(t, "http.txt", appendFields(lines, "an error gives ", at(document(), "components", "schemas", "Error")))
}

func appendFields(lines []string, path string, schema object) []string {
	if items := at(schema, "items"); items != nil {
		return appendFields(lines, path+"[]", items)
	}
	for name, property := range propertiesOf(schema) {
		lines = append(lines, fmt.Sprint(path, ".", name, " ", listOf(at(property)["type"])))
		lines = appendFields(lines, path+"."+name, at(property))
	}
	return lines
}
