package decode

import (
	"fmt"
	"regexp"
	"strings"
	"unicode/utf8"
)

// Text that is copied from a page or a chat often has a no-break space, or one like it, which YAML does not take for a
// space. A key before one becomes the start of a value, and the parser fails on some later line, or not at all.

const oddSpace = `([^\P{Zs} ]|[\x{200B}\x{2060}])`

var (
	oddSpaceAfterKey = regexp.MustCompile(`^ *(?:(?:- +)?[\w.-]+:|-)` + oddSpace)
	oddSpaceAsIndent = regexp.MustCompile(`^ *` + oddSpace)
	oddSpaceInValue  = regexp.MustCompile(`^[a-z_]+:` + oddSpace)
)

// spaceName names the odd space that a pattern captures in text, or returns "".
func spaceName(pattern *regexp.Regexp, text string) string {
	found := pattern.FindStringSubmatch(text)
	if found == nil {
		return ""
	}
	if r, _ := utf8.DecodeRuneInString(found[1]); r != '\u00a0' {
		return fmt.Sprintf("a special space (%U)", r)
	}
	return "a non-breaking space"
}

// reportOddSpace reports the last of the lines, up to one that failed to parse, that has an odd space after its key. It
// does so only if an ordinary space there lets the parser get further, as the line may be within a block of text.
func (p *parser) reportOddSpace(lines []string, failed int, err error) (reported bool) {
	const mostTried = 4
	for number, tried := failed, 0; number > 0 && tried < mostTried; number-- {
		line := lines[number-1]
		at := oddSpaceAfterKey.FindStringSubmatchIndex(line)
		if at == nil {
			continue
		}
		tried++
		mended := strings.Join(lines[:number-1], "") + line[:at[2]] + " " + line[at[3]:] + strings.Join(lines[number:], "")
		if _, after := documentsOf(strings.NewReader(mended)); after == nil || after.Error() != err.Error() {
			p.reportSpaceAfterKey(number, spaceName(oddSpaceAfterKey, line))
			return true
		}
	}
	return false
}

func (p *parser) reportSpaceAfterKey(line int, space string) {
	p.report(line, "invalid YAML: the colon or dash on this line is followed by %s; use an ordinary one", space)
}
