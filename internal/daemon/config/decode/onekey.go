package decode

import (
	"encoding/json"
	"regexp"
	"slices"
	"strings"

	"github.com/triggerd/triggerd/internal/suggest"
)

// ReadKey is ReadTree for a caller that needs only one top-level key. If the file does not parse, it parses that key's
// own lines, so that a mistake elsewhere does not matter. The tree then has that key alone, or none if the file lacks
// it.
func (d *Decoder) ReadKey(path string, kind FileKind, key string) *Node {
	p := &parser{decoder: NewLiteral(path), path: path, kind: kind}
	text, ok := p.readText()
	if ok && p.parseTree(text) == nil {
		if part, found := partWithKey(text, key); found && p.parseTree(part) != nil {
			text = part
		}
	}
	p.decoder = d
	if !ok {
		_, _ = p.readText() // to report why to d
		return nil
	}
	return p.parseTree(text)
}

// partWithKey returns a document that has only the key, on the line where the text has it. It reports false if it
// cannot be sure which lines those are, or that there are none.
func partWithKey(text, key string) (part string, found bool) {
	mentions := regexp.MustCompile(`(?m)(?:^|[{,])[ \t]*(["']?`+regexp.QuoteMeta(key)+`["']?[ \t]*:)`).
		FindAllStringSubmatchIndex(text, 2)
	switch {
	case len(mentions) == 0:
		return "{}", strings.TrimSpace(text) != "" && !mayBeMisspelt(text, key)
	case len(mentions) > 1:
		return "", false
	}
	start, end := mentions[0][2], mentions[0][3]
	padding := strings.Repeat("\n", strings.Count(text[:start], "\n"))

	if strings.HasPrefix(strings.TrimSpace(text), "{") {
		var value json.RawMessage
		err := json.NewDecoder(strings.NewReader(text[end:])).Decode(&value)
		return padding + "{" + text[start:end] + " " + string(value) + "}", err == nil
	}
	if start > 0 && text[start-1] != '\n' {
		return "", false
	}
	if next := nextTopLevelLine.FindStringIndex(text[end:]); next != nil {
		text = text[:end+next[0]]
	}
	return padding + text[start:], true
}

var (
	nextTopLevelLine = regexp.MustCompile(`\n[^ \n#]`)
	topLevelKey      = regexp.MustCompile(`(?m)^["']?(\w{1,64})`)
)

// mayBeMisspelt keeps a key's default from being taken in place of a value that the file means to give.
func mayBeMisspelt(text, key string) bool {
	return slices.ContainsFunc(topLevelKey.FindAllStringSubmatch(text, -1), func(match []string) bool {
		return suggest.Nearest(match[1], []string{key}) != ""
	})
}
