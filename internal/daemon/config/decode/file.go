package decode

import (
	"strings"
	"unicode/utf8"
)

// A FileKind says what a file holds, for the wording of its mistakes and for its limits.
type FileKind struct {
	// Name completes "cannot read the".
	Name string
	// Keys names some of its top-level keys.
	Keys string
	// IfMissing is added to the mistake when the file does not exist.
	IfMissing string
	// MaxNodes bounds the tree once its aliases are written out. The default is two million.
	MaxNodes int
	// MayBeComments allows a file that has only comments. One with nothing at all may be half written, and is refused.
	MayBeComments bool
	// AnyCharacters allows characters that YAML would refuse or misread. It is for a file that is not parsed.
	AnyCharacters bool
}

// ReadTree returns a file's top-level mapping, or nil if mistakes leave nothing to go on with. Every place in the tree
// names the file, so the trees of several files can be joined and decoded as one.
func (d *Decoder) ReadTree(path string, kind FileKind) *Node {
	p := &parser{decoder: d, path: path, kind: kind}
	text, ok := p.readText()
	if !ok {
		return nil
	}
	return p.parseTree(text)
}

// ParseTree is ReadTree for content that is already in memory. It stands for the main file.
func (d *Decoder) ParseTree(data []byte, kind FileKind) *Node {
	p := &parser{decoder: d, path: d.path, kind: kind}
	text, ok := p.decodeText(data)
	if !ok {
		return nil
	}
	return p.parseTree(text)
}

// ReadText returns a file as UTF-8 with line feeds, however it was saved. It reports false after a mistake.
func (d *Decoder) ReadText(path string, kind FileKind) (string, bool) {
	return (&parser{decoder: d, path: path, kind: kind}).readText()
}

// A parser turns one file into a tree.
type parser struct {
	decoder *Decoder
	path    string
	kind    FileKind
}

func (p *parser) at(line int) Place { return Place{File: p.path, Line: line} }

func (p *parser) report(line int, format string, args ...any) {
	p.decoder.Report(p.at(line), "", format, args...)
}

func (p *parser) parseTree(text string) *Node {
	if line := lineOfExcess(text); line > 0 {
		p.report(line, "the %s passes the limit of a million commas, colons, list dashes and brackets", p.kind.Name)
		return nil
	}
	root, isJSON := p.parseJSON(text)
	if !isJSON {
		root = p.parseYAML(text)
	}
	switch {
	case root == nil || root.Kind == Refused:
	case root.Kind == Null && p.kind.MayBeComments && strings.TrimSpace(text) != "":
		return &Node{Place: p.at(0), Kind: Mapping}
	case root.Kind == Null:
		p.report(0, "the file is empty; it needs %s", p.kind.Keys)
	case root.Kind != Mapping:
		p.report(root.Line, "want keys such as %s, found %v", p.kind.Keys, root.Kind)
	default:
		return root
	}
	return nil
}

// maxSeparators bounds the memory of parsing, which takes some hundreds of bytes for each value however short that is.
const maxSeparators = 1_000_000

// lineOfExcess returns the line on which the text passes maxSeparators, or 0. Every value but the first follows one.
// Those in strings and comments count too, since only parsing could tell them apart.
func lineOfExcess(text string) int {
	count, line := 0, 1
	for i := range len(text) {
		switch text[i] {
		case '\n':
			line++
		case ',', ':', '[', '{', '?':
			count++
		case '-':
			if i+1 == len(text) || text[i+1] <= ' ' || text[i+1] >= utf8.RuneSelf { // YAML has line breaks beyond ASCII
				count++
			}
		}
		if count > maxSeparators {
			return line
		}
	}
	return 0
}
