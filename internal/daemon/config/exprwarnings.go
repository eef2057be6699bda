package config

import (
	"fmt"
	"strings"
	"unique"

	"github.com/triggerd/triggerd/internal/daemon/config/decode"
	"github.com/triggerd/triggerd/internal/expr"
)

// maxTriggerWarnings is how many different warnings about a file's triggers are listed.
const maxTriggerWarnings = 20

// expressionWarnings returns what vars has collected while the section n was built, each as "key: message".
func expressionWarnings(d *decode.Decoder, n *decode.Node, vars *expr.Vars) (warnings []string) {
	for _, w := range vars.TakeWarnings() {
		text := d.Redact(w.Message)
		if key, found := keyOfText(n, w.Source); found {
			text = key + ": " + text
		}
		warnings = append(warnings, unique.Make(text).Value()) // Triggers of one shape then hold one copy.
	}
	return warnings
}

// keyOfText finds the key below n that has a value. It finds none if a variable supplied part of that.
func keyOfText(n *decode.Node, text string) (key string, found bool) {
	for _, e := range n.Entries {
		if below, found := keyOfText(e.Value, text); found {
			return strings.TrimSuffix(e.Key+"."+below, "."), true
		}
	}
	return "", n.Kind == decode.Scalar && n.Text == text
}

// warnOfExpressions adds the warnings of a stream's or a sink's expressions to those of the file.
func warnOfExpressions(d *decode.Decoder, subject string, e decode.Entry, vars *expr.Vars) {
	for _, warning := range expressionWarnings(d, e.Value, vars) {
		d.Warn(fmt.Sprintf("%s %s: %s", subject, e.Key, warning))
	}
}

// summariseWarnings gives each warning once, with the first trigger that has it.
func summariseWarnings(all []Trigger) (lines []string) {
	var listed []string
	first, count, unlisted := map[string]string{}, map[string]int{}, 0
	for i := range all {
		for _, warning := range all[i].Warnings {
			switch {
			case count[warning] > 0:
				count[warning]++
			case len(listed) < maxTriggerWarnings:
				listed, first[warning], count[warning] = append(listed, warning), all[i].Name, 1
			default:
				unlisted++
			}
		}
	}
	for _, warning := range listed {
		subject := "trigger " + first[warning]
		if count[warning] > 1 {
			subject += fmt.Sprintf(" and %d more", count[warning]-1)
		}
		lines = append(lines, subject+": "+warning)
	}
	if unlisted > 0 {
		lines = append(lines, fmt.Sprintf("the triggers' expressions have %d more warnings", unlisted))
	}
	return lines
}
