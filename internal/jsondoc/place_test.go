package jsondoc_test

import (
	"slices"
	"testing"

	"github.com/triggerd/triggerd/internal/jsondoc"
)

func TestNextGivesTheElementsOfAnArray(t *testing.T) {
	for text, want := range map[string][]string{
		`[]`: nil, `[ ]`: nil, `{"a":[1]}`: nil, `"[1]"`: nil, `[1]`: {"1"},
		"[ [1, 2] ,\n\"],\\\"\" , {\"a\": []},null ]": {"[1, 2]", `"],\""`, `{"a": []}`, "null"},
	} {
		list := jsondoc.Place{Value: jsondoc.Value(text)}
		var got []string
		for element := list.Next(jsondoc.Place{}); element.Value != ""; element = list.Next(element) {
			got = append(got, string(element.Value))
		}
		if !slices.Equal(got, want) {
			t.Errorf("%s has the elements %q, want %q", text, got, want)
		}
	}
}
