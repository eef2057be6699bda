package main

import (
	"bytes"
	"slices"
	"strings"
	"testing"
)

func TestEveryShapeMatchesWhatItsWorkPromises(t *testing.T) {
	for _, name := range shapeNames() {
		w := shapedWork{Shape: name, Triggers: 24, Messages: 201, Every: 2}
		set, err := newConditionSet([]byte(strings.Join(w.conditions(), "\n")))
		if err != nil {
			t.Fatal(err)
		}
		bodies := slices.Collect(w.bodies())
		matches, err := set.count(bodies)
		if matches != w.events() || err != nil || len(bodies[0]) != bodyBytes || bytes.Contains(bodies[0], []byte(" ")) {
			t.Errorf("%s: %d matches, %v; want %d; the first body is %s", name, matches, err, w.events(), bodies[0])
		}
	}
}

func TestTheFirstWordOfANameChoosesAllItsRows(t *testing.T) {
	for name, want := range map[string]int{"conditions": 9, "ruler": 8, "ruler-range": 1, "share": 1, "rule": 0} {
		if got := rowsNamed(name); len(got) != want {
			t.Errorf("%s: got %d rows, want %d", name, len(got), want)
		}
	}
}
