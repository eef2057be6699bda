package trial

import (
	"bytes"
	"encoding/json"
	"fmt"
	"maps"
	"math/big"
	"slices"
	"strings"

	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/jsondoc"
)

// A comparison is the events of a case, or its dead letters, set against those expected.
type comparison struct {
	rows       []row
	unmet      []config.Expectation
	unexpected []row
}

func (c *comparison) differs() bool { return len(c.unmet)+len(c.unexpected) > 0 }

// compare gives as many expectations as it can a row of their own. A loose one gives up its row to a stricter one if
// another fits it too, so the order in which they are written does not matter.
func (c *comparison) compare(expected []config.Expectation) {
	owners := make([]*config.Expectation, len(c.rows))
	tried := make([]bool, len(c.rows))
	var assign func(x *config.Expectation) bool
	assign = func(x *config.Expectation) bool {
		for _, displace := range []bool{false, true} {
			for i, r := range c.rows {
				otherTrigger := x.Trigger != nil && *x.Trigger != r.trigger
				if tried[i] || (owners[i] != nil) != displace || otherTrigger || len(differences(*x, r)) > 0 {
					continue
				}
				tried[i] = true
				if !displace || assign(owners[i]) {
					owners[i] = x
					return true
				}
			}
		}
		return false
	}
	for i := range expected {
		clear(tried)
		if !assign(&expected[i]) {
			c.unmet = append(c.unmet, expected[i])
		}
	}
	for i, r := range c.rows {
		if owners[i] == nil {
			c.unexpected = append(c.unexpected, r)
		}
	}
}

// differences returns a line for each way in which a row is not as expected.
func differences(x config.Expectation, r row) (lines []string) {
	text := func(name string, want *string, got string) {
		if want != nil && *want != got {
			lines = append(lines, fmt.Sprintf("%s: want %q, got %q", name, *want, got))
		}
	}
	text("trigger", x.Trigger, r.trigger)
	text("stream", x.Stream, r.stream)
	text("key", x.Key, r.key)
	text("message_id", x.MessageID, r.messageID)
	if x.At != nil && *x.At != r.at {
		lines = append(lines, fmt.Sprintf("at: want %v, got %v", *x.At, r.at))
	}
	if !strings.Contains(r.reason, x.Reason) {
		lines = append(lines, fmt.Sprintf("reason: want it to hold %q", x.Reason))
	}
	got := jsondoc.Value(bytes.TrimSpace(r.data))
	if x.Data != nil {
		lines = append(lines, jsonDifferences("data", jsondoc.Value(x.Data), got, false)...)
	}
	if x.DataHas != nil {
		lines = append(lines, jsonDifferences("data", jsondoc.Value(x.DataHas), got, true)...)
	}
	return lines
}

// jsonDifferences compares by value. If partial, objects at any depth may have more members than are wanted.
func jsonDifferences(path string, want, got jsondoc.Value, partial bool) (lines []string) {
	switch kind := want.Kind(); {
	case want == got:
		return nil
	case kind != got.Kind():
	case kind == jsondoc.Object:
		wanted, found := maps.Collect(want.Members()), maps.Collect(got.Members())
		names := slices.Collect(maps.Keys(wanted))
		if !partial {
			names = slices.AppendSeq(names, maps.Keys(found))
		}
		slices.Sort(names)
		for _, name := range slices.Compact(names) {
			lines = append(lines, jsonDifferences(path+"."+name, wanted[name], found[name], partial)...)
		}
		return lines
	case kind == jsondoc.Array:
		wanted, found := slices.Collect(want.Elements()), slices.Collect(got.Elements())
		if len(wanted) != len(found) {
			break
		}
		for i := range wanted {
			lines = append(lines, jsonDifferences(fmt.Sprintf("%s[%d]", path, i), wanted[i], found[i], partial)...)
		}
		return lines
	case kind == jsondoc.String && want.Text() == got.Text(), kind == jsondoc.Number && sameNumber(want, got):
		return nil
	}
	return []string{fmt.Sprintf("%s: want %s, got %s", path, oneLine([]byte(want)), oneLine([]byte(got)))}
}

// sameNumber tells numbers apart to some 150 digits, whatever their spelling.
func sameNumber(a, b jsondoc.Value) bool {
	x, _, errX := big.ParseFloat(string(a), 10, 512, big.ToNearestEven)
	y, _, errY := big.ParseFloat(string(b), 10, 512, big.ToNearestEven)
	return errX == nil && errY == nil && x.Cmp(y) == 0
}

func oneLine(data []byte) string {
	if len(data) == 0 {
		return "nothing"
	}
	var line bytes.Buffer
	if json.Compact(&line, data) != nil {
		return string(data)
	}
	return line.String()
}
