package jsondoc_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/triggerd/triggerd/internal/jsondoc"
)

// agreeWithOutline checks that an outline gives the errors and the values that searching the text does.
func agreeWithOutline(t *testing.T, o *jsondoc.Outline, body []byte) {
	t.Helper()
	holder := new(jsondoc.Memo)
	doc, want := jsondoc.Parse(body)
	if got := o.Validate(holder, body, len(body)); fmt.Sprint(got) != fmt.Sprint(want) {
		t.Fatalf("%q: got %v, want %v", body, got, want)
	}
	root, err := o.Find(holder, body, nil)
	if (err == nil) != (want == nil) {
		t.Fatalf("%q: Find gave %v, want %v", body, err, want)
	}
	if err == nil {
		agreeBelow(t, root, doc.Root(), 20)
	}
}

func agreeBelow(t *testing.T, got jsondoc.Place, want jsondoc.Value, depth int) {
	t.Helper()
	if got.Value != want {
		t.Fatalf("got %q, want %q", got.Value, want)
	}
	if want.Kind() == jsondoc.Missing || depth == 0 {
		return
	}
	names := map[string]bool{"": true, "absent": true}
	for name := range want.Members() {
		names[name] = true
	}
	for name := range names {
		agreeBelow(t, got.Find([]jsondoc.Step{{Name: name}}), want.Member(name), depth-1)
	}
	count := 0
	for element := got.Next(jsondoc.Place{}); element.Value != ""; element = got.Next(element) {
		if count < 10 {
			agreeBelow(t, element, want.Element(count), 0)
		}
		count++
	}
	if want.Element(count) != "" {
		t.Fatalf("%q has more than %d elements", want, count)
	}
	for _, index := range []int{0, 1, 2, count} {
		agreeBelow(t, got.Find([]jsondoc.Step{{Index: index, IsIndex: true}}), want.Element(index), (depth-1)/2)
	}
}

func TestAnOutlineFindsWhatASearchDoes(t *testing.T) {
	var o jsondoc.Outline
	for _, body := range []string{
		`7`, ` "a" `, `{}`, `[ ]`, `{"a":`, ``, "\xef\xbb\xbf {\"a\" : [ 1 , {\"b\" : null} , [ ] ] , \"\" : 2 } ",
		`{"a":{"b":1},"b":[[1,2],{"a":[3]},4],"a":{"c":{}}}`, `{"a":{"\u0062":1,"é":2}}`, `[{"":1},""]`,
		`{"a":[` + strings.Repeat("1,", 9000) + `2],"b":{"c":3}}`, strings.Repeat("[", 9000) + strings.Repeat("]", 9000),
	} {
		agreeWithOutline(t, &o, []byte(body))
		agreeWithOutline(t, nil, []byte(body))
	}
	agreeWithOutline(t, &o, nil)
}

func TestAnOutlineOfAnotherBodyIsIgnored(t *testing.T) {
	var o jsondoc.Outline
	if err := o.Validate(new(jsondoc.Memo), []byte(`{"a":1}`), 1); err != nil {
		t.Fatal(err)
	}
	got, err := o.Find(new(jsondoc.Memo), []byte(`{"a":2}`), []jsondoc.Step{{Name: "a"}})
	if got.Value != "2" || err != nil {
		t.Errorf("got %q, %v", got.Value, err)
	}
}

func TestValidateLimitsDepth(t *testing.T) {
	holder := new(jsondoc.Memo)
	err := new(jsondoc.Outline).Validate(holder, []byte(`[[[]]]`), 2)
	if fmt.Sprint(err) != "the body is nested 3 deep, over the limit of 2" || jsondoc.DepthLimit(holder) != 2 {
		t.Errorf("got %v, and the limit %d", err, jsondoc.DepthLimit(holder))
	}
}
