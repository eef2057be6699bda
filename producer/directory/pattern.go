package directory

import (
	"fmt"
	"path"
	"regexp"
	"strings"

	"github.com/bmatcuk/doublestar/v4"
)

var (
	braces = regexp.MustCompile(`\{[^{}]*\}`)
	// hiddenOnly matches a pattern with a part that must start with a dot, however it is spelt.
	hiddenOnly = regexp.MustCompile(`(^|/)(\\?\.|\[\.\]|\{\.[^,{}]*(,\.[^,{}]*)*\})`)
	// several matches a name's extension that a separator and another name follow.
	several = regexp.MustCompile(`\.[A-Za-z]\w*\s*[,;|]\s*\S*[.*]|\*\.\w+\s+\*`)
	// spacedChoices matches extensions in braces with a space beside a comma.
	spacedChoices = regexp.MustCompile(`\.\{[^{}]*(, | ,)`)
	// otherSyntax matches the anchors and escapes of a regular expression, and the negation of a .gitignore.
	otherSyntax = regexp.MustCompile(`^\^.*\$$|^\^?\.\*\\\.|^!\*`)
)

// checkPattern refuses a pattern that can never match, or plainly does not mean what it was meant to.
func (c Config) checkPattern(pattern string) error {
	switch enclosed := "/" + pattern + "/"; {
	case pattern == "" || !doublestar.ValidatePattern(pattern) || otherSyntax.MatchString(pattern):
		return fmt.Errorf("%q is not a pattern, such as *.csv or 2026/**/*.{csv,tsv}", pattern)
	case strings.Contains(enclosed, "//") || strings.Contains(enclosed, "/./") || strings.Contains(enclosed, "/../"):
		return fmt.Errorf("pattern %q must be a plain path within the folder, such as in/*.csv", pattern)
	case !c.Recursive && strings.Contains(pattern, "/"):
		return fmt.Errorf("pattern %q reaches into subfolders, and the stream is not recursive", pattern)
	case several.MatchString(braces.ReplaceAllString(pattern, "x")):
		return fmt.Errorf(`%q is read as one pattern; give a list such as ["*.csv", "*.tsv"], or write *.{csv,tsv}, `+
			"or put a backslash before a separator that is part of the name", pattern)
	case spacedChoices.MatchString(pattern):
		return fmt.Errorf("in pattern %q the space is part of the name; write *.{csv,tsv} with none", pattern)
	}
	return nil
}

// checkGlob is checkPattern for a pattern that chooses files.
func (c Config) checkGlob(pattern string) error {
	if err := c.checkPattern(pattern); err != nil {
		return err
	}
	if !c.Hidden && hiddenOnly.MatchString(pattern) {
		return fmt.Errorf("pattern %q matches only names that start with a dot, which need hidden: true", pattern)
	}
	return nil
}

// Includes reports whether the stream would yield a file at a path, which starts from its folder and has forward
// slashes. It looks at no file.
func (c Config) Includes(relativePath string) bool {
	parts := strings.Split(relativePath, "/")
	for i, name := range parts {
		if name == ".." || i > 0 && !c.Recursive || c.leavesOut(strings.Join(parts[:i+1], "/")) {
			return false
		}
	}
	return len(c.Glob) == 0 || matches(c.Glob, relativePath)
}

// leavesOut reports whether a file or folder is hidden or excluded by its own name or path.
func (c Config) leavesOut(relativePath string) bool {
	return !c.Hidden && strings.HasPrefix(path.Base(relativePath), ".") || matches(c.Exclude, relativePath)
}
