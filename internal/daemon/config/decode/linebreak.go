package decode

import (
	"os"
	"regexp"
	"strings"
)

// exactKey matches the keys whose values another party must agree with byte for byte, or is given as they are. That
// party often reads the same Kubernetes Secret, line break and all.
var exactKey = regexp.MustCompile(`(password|secret)[^.]*$|\.env\.`)

// variableValue returns a variable's value as a key is to have it. A value of one line that ends in a line break, as a
// secret made with echo does, loses the break where that can only be a mistake. Either way there is a warning.
func (d *Decoder) variableValue(n *Node, key, variable, value string) string {
	trimmed := strings.TrimRight(value, "\r\n")
	// With no key the value is for a digest, which must stay as it was.
	if key == "" || trimmed == value || strings.Contains(trimmed, "\n") {
		return value
	}
	// An earlier release may have made a store with the break in its name.
	storeExists := func() bool {
		_, err := os.Lstat(d.Absolute(n.Place, strings.Replace(n.Text, "${"+variable+"}", value, 1)))
		return err == nil
	}
	if !d.public && exactKey.MatchString(key) || key == "store" && storeExists() {
		d.Warn(key + ": the variable " + variable + " ends in a line break, which is kept as part of the value; " +
			"if that is not meant, remove it, as `echo -n` does")
		return value
	}
	d.Warn(key + ": the variable " + variable + " ends in a line break, which is ignored")
	d.Hide(trimmed, "${"+variable+"}")
	return trimmed
}

// Warn adds to [Decoder.Warnings].
func (d *Decoder) Warn(text string) {
	if len(d.warnings) < maxMistakes {
		d.warnings = append(d.warnings, text)
	}
}

// Warnings lists what is probably a mistake, but does not stop the file from being used.
func (d *Decoder) Warnings() []string { return d.warnings }
