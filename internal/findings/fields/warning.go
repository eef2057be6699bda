package fields

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"

	"github.com/triggerd/triggerd/internal/jsondoc"
	"github.com/triggerd/triggerd/internal/suggest"
	"github.com/triggerd/triggerd/producer"
)

// These bound the work of a suggestion, and the text that a message can put into one.
const (
	maxCandidates     = 200
	maxCandidateBytes = 100
)

// warning describes a need that no message after the given one has met.
func (n *need) warning(before int64) string {
	name := fmt.Sprintf("%.200s", n.name)
	if n.kinds != present {
		found := n.node.kindsSince(before)
		return fmt.Sprintf("%s %s with %s, but in the last 1,000 messages it is only ever %s%s",
			n.subject("compares", "compare"), name, n.kinds, found, conversion(name, n.kinds, found))
	}
	advice := "if it is rare or optional, test for it with has() or .?"
	if n.hint != "" {
		advice = "did you mean " + n.hint + "?"
	}
	return fmt.Sprintf("%s %s, which none of the last 1,000 messages has; %s", n.subject("reads", "read"), name, advice)
}

func moreWarnings(count int) string {
	return fmt.Sprintf("triggers read %d more fields that the last 1,000 messages lack, or have with another type", count)
}

// subject names the need's triggers, followed by the form of a verb that suits their number.
func (n *need) subject(singular, plural string) string {
	var names []string
	for _, name := range n.triggers {
		names = append(names, strconv.Quote(name))
	}
	if n.triggerCount == 1 {
		return "trigger " + names[0] + " " + singular
	}
	if more := n.triggerCount - len(names); more > 0 {
		names = append(names, fmt.Sprintf("%d more", more))
	}
	last := len(names) - 1
	return "triggers " + strings.Join(names[:last], ", ") + " and " + names[last] + " " + plural
}

// conversion ends a warning with the form of the comparison that works, if there is one.
func conversion(name string, wanted, found Kinds) string {
	text, number, boolean := Only(jsondoc.String), Only(jsondoc.Number), Only(jsondoc.Bool)
	switch {
	case found == text && wanted == number:
		return fmt.Sprintf("; write int(%s) or double(%[1]s), or put the value in quotes", name)
	case found == text && wanted == boolean:
		return fmt.Sprintf("; write bool(%s), or put the value in quotes", name)
	case (found == number || found == boolean) && wanted == text:
		return fmt.Sprintf("; write string(%s), or take the quotes off the value", name)
	case found == Only(jsondoc.Array):
		return fmt.Sprintf("; to test its elements, write VALUE in %s", name)
	}
	return ""
}

// similarField returns a field that the message has, and that differs from the missing one in one name. It may be "".
func similarField(u *Use, m *producer.Message) string {
	if u.Header {
		var names []string
		for _, h := range m.Headers[:min(len(m.Headers), maxCandidates)] {
			names = append(names, h.Name)
		}
		if name := nearest(u.Steps[0].Name, names); name != "" {
			return string(PathName("headers", []jsondoc.Step{{Name: name}}))
		}
		return ""
	}
	doc, _ := jsondoc.Of(m, m.Body) // The stream has refused any body that is not valid.
	steps := append([]jsondoc.Step(nil), u.Steps...)
	for i := range steps {
		if doc.Find(steps[:i+1]).Kind() != jsondoc.Missing {
			continue
		}
		var names []string
		for name := range doc.Find(steps[:i]).Members() {
			if len(names) == maxCandidates {
				break
			}
			names = append(names, name)
		}
		steps[i].Name = nearest(steps[i].Name, names)
		if doc.Find(steps).Kind() == jsondoc.Missing {
			return ""
		}
		return string(PathName("body", steps))
	}
	return ""
}

func nearest(name string, candidates []string) string {
	var short []string
	for _, candidate := range candidates {
		if len(candidate) <= maxCandidateBytes {
			short = append(short, candidate)
		}
	}
	return suggest.Nearest(name, short)
}

var identifier = regexp.MustCompile(`^[A-Za-z_]\w*$`)

// PathName writes a variable and the steps below it as an expression would.
func PathName(variable string, steps []jsondoc.Step) []byte {
	name := []byte(variable)
	for _, step := range steps {
		switch {
		case step.IsIndex:
			name = append(strconv.AppendInt(append(name, '['), int64(step.Index), 10), ']')
		case identifier.MatchString(step.Name):
			name = append(append(name, '.'), step.Name...)
		default:
			name = append(strconv.AppendQuote(append(name, '['), step.Name), ']')
		}
	}
	return name
}
