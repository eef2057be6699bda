// Package suggest finds the valid name that a mistyped one most likely stands for.
package suggest

import (
	"strings"

	"github.com/agnivade/levenshtein"
)

// Nearest returns the candidate closest to name, the earliest of equals, or "" if none is close. Case and the choice
// of hyphen or underscore do not count as differences.
func Nearest(name string, candidates []string) string {
	name = fold(name)
	nearest, least := "", max(2, len(name)/3)+1
	for _, candidate := range candidates {
		folded := fold(candidate)
		if len(name) > 2*len(folded)+least {
			continue
		}
		distance := levenshtein.ComputeDistance(name, folded)
		if min(len(name), len(folded)) >= 3 && (strings.Contains(folded, name) || strings.Contains(name, folded)) {
			distance = min(distance, 2)
		}
		if distance < least && distance < max(len(name), len(folded)) {
			nearest, least = candidate, distance
		}
	}
	return nearest
}

func fold(name string) string { return strings.ReplaceAll(strings.ToLower(name), "-", "_") }
