// Package suggest finds the valid name that a mistyped one most likely stands for.
package suggest

import "strings"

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
		distance := editDistance([]rune(name), []rune(folded))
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

// editDistance counts the insertions, deletions and replacements that make one name the other. It is written out so
// that a program which embeds the engine links no library for it.
func editDistance(a, b []rune) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range a {
		diagonal := row[0]
		row[0] = i + 1
		for j := range b {
			replaced := diagonal
			if a[i] != b[j] {
				replaced++
			}
			diagonal = row[j+1]
			row[j+1] = min(replaced, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}
