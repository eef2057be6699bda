package decode

import (
	"cmp"
	"errors"
	"io"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"
)

const defaultMaxNodes = 2_000_000

// parseYAML returns nil if the text cannot be parsed.
func (p *parser) parseYAML(text string) *Node {
	input := &lineReader{rest: text}
	documents, err := documentsOf(input)
	switch {
	case err != nil:
		p.reportSyntax(text, input.lines, err)
		return nil
	case len(documents) == 0:
		return &Node{}
	case len(documents) > 1:
		p.report(documents[1].Line, "a second YAML document starts here; remove the --- and join them")
		return nil
	}
	root, limit := documents[0].Content[0], cmp.Or(p.kind.MaxNodes, defaultMaxNodes)
	if culprit := (sizes{}).overLimit(root, limit); culprit != nil {
		p.report(culprit.Line,
			"with its aliases written out, this value contains itself or passes the limit of %d values", limit)
		return nil
	}
	return (&yamlConverter{file: p, loneBangs: loneBangs(text)}).convert(root)
}

// documentsOf returns the first two documents that are not empty.
func documentsOf(input io.Reader) ([]*yaml.Node, error) {
	var documents []*yaml.Node
	for decoder := yaml.NewDecoder(input); len(documents) < 2; {
		document := new(yaml.Node)
		if err := decoder.Decode(document); errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return nil, err
		}
		if document.Content[0].Tag != "!!null" {
			documents = append(documents, document)
		}
	}
	return documents, nil
}

// A lineReader gives out a line at a time, and so knows how far the parser got.
type lineReader struct {
	rest    string
	lines   int
	midLine bool
}

func (r *lineReader) Read(p []byte) (int, error) {
	if r.rest == "" {
		return 0, io.EOF
	}
	if !r.midLine {
		r.lines++
	}
	chunk := r.rest[:min(len(p), len(r.rest))]
	end := strings.IndexByte(chunk, '\n')
	r.midLine = end < 0
	if !r.midLine {
		chunk = chunk[:end+1]
	}
	r.rest = r.rest[len(chunk):]
	return copy(p, chunk), nil
}

var syntaxError = regexp.MustCompile(`(?s)^(?:yaml: )?(?:line (\d+): )?(.*)$`)

func (p *parser) reportSyntax(text string, linesRead int, err error) {
	parts := syntaxError.FindStringSubmatch(err.Error())
	problem, lines := parts[2], strings.SplitAfter(text, "\n")
	number, found := firstFailingLine(lines[:linesRead], err)
	if !found {
		number, _ = strconv.Atoi(parts[1])
	}
	number = min(max(number, 1), len(lines))
	if p.reportOddSpace(lines, number, err) {
		return
	}
	above, line := lines[max(number-2, 0)], lines[number-1]
	const quoteIt = "put single quotes around the whole value"
	switch indent := line[:len(line)-len(strings.TrimLeft(line, " \t"))]; {
	case strings.Contains(indent, "\t"):
		problem = "this line is indented with a tab; use spaces"
	case strings.HasPrefix(line[len(indent):], "```"):
		problem = "this line is a Markdown fence; remove it"
	case strings.HasPrefix(line[len(indent):], "//"), strings.HasPrefix(strings.TrimSpace(above), "//"):
		problem = "a comment starts with #, not //"
	case oddSpaceAsIndent.MatchString(line):
		problem = "this line is indented with " + spaceName(oddSpaceAsIndent, line) + "; use ordinary spaces"
	case strings.Contains(line, ":\u00a0"):
		problem = "a colon on this line is followed by a non-breaking space; use an ordinary one"
	case strings.HasPrefix(problem, "unknown anchor"): // which would show a password that starts with *
		problem = "an alias has no anchor above it; if the * is part of a value, " + quoteIt
	case strings.Contains(line, "${") && strings.Contains(problem, "expected ','"):
		problem += "; within [ ] or { }, put quotes around ${NAME}"
	case strings.Count(line, ": ") > 1 && strings.HasPrefix(problem, "mapping values"),
		strings.Contains(line, `: "`) && strings.HasSuffix(problem, "expected key"), strings.Contains(line, ": !"):
		problem += "; check the indentation, or " + quoteIt
	case strings.HasSuffix(problem, "expected key"), strings.HasPrefix(problem, "mapping values"):
		problem += "; check the indentation"
	}
	p.report(number, "invalid YAML: %s", problem)
}

// firstFailingLine steps back from where the parser stopped to the first line that brings on the same error. The
// parser's own line is often that of the enclosing section, thousands of lines above.
func firstFailingLine(lines []string, err error) (number int, found bool) {
	const lookahead = 8
	for number = len(lines); number > max(0, len(lines)-lookahead); number-- {
		_, shorter := documentsOf(strings.NewReader(strings.Join(lines[:number-1], "")))
		if shorter == nil || shorter.Error() != err.Error() {
			return number, true
		}
	}
	return 0, false
}

// sizes remembers how many nodes each anchor stands for, so that the size of a tree is known without writing its
// aliases out. A few lines of nested aliases can stand for billions of values.
type sizes map[*yaml.Node]int

// overLimit returns the first node that is too large, or nil.
func (s sizes) overLimit(root *yaml.Node, limit int) (culprit *yaml.Node) {
	var measure func(n *yaml.Node) int
	measure = func(n *yaml.Node) int {
		if n.Kind == yaml.AliasNode {
			if size, complete := s[n.Alias]; complete {
				return size
			}
			return limit
		}
		size := 1 + len(n.Value)/64 // a long text is copied when it is expanded or compiled
		for _, child := range n.Content {
			size += measure(child)
			if size > limit && culprit == nil {
				culprit = child
			}
			if culprit != nil {
				return 0
			}
		}
		if n.Anchor != "" {
			s[n] = size
		}
		return size
	}
	measure(root)
	return culprit
}

type position struct{ line, column int }

// loneBangs finds each ! that stands alone. At the start of a value the parser drops one without a trace, which would
// turn a condition into its opposite.
func loneBangs(text string) map[position]bool {
	found, at := map[position]bool{}, position{1, 1}
	for i, r := range text {
		if r == '!' && (i+1 == len(text) || text[i+1] <= ' ') {
			found[at] = true
		}
		at.column++
		if r == '\n' || r == '\u2028' || r == '\u2029' {
			at = position{at.line + 1, 1}
		}
	}
	return found
}

type yamlConverter struct {
	file      *parser
	loneBangs map[position]bool
	// anchors counts those around the present node. While there is one, the node may be converted again.
	anchors int
}

func (c *yamlConverter) convert(from *yaml.Node) *Node {
	if from.Kind == yaml.AliasNode {
		from = from.Alias
	}
	if from.Anchor != "" {
		c.anchors++
		defer func() { c.anchors-- }()
	}
	n := &Node{Place: c.file.at(from.Line)}
	switch {
	case from.Style&yaml.TaggedStyle != 0 && !standardTags[from.Tag], c.loneBangs[position{from.Line, from.Column}]:
		c.file.report(n.Line, "YAML takes a value that starts with ! for a tag; put single quotes around the whole value")
		n.Kind = Refused
	case from.Style == 0 && oddSpaceInValue.MatchString(from.Value):
		c.file.reportSpaceAfterKey(n.Line, spaceName(oddSpaceInValue, from.Value))
		n.Kind = Refused
	case from.Kind == yaml.SequenceNode:
		n.Kind = Sequence
		for _, item := range from.Content {
			n.Items = append(n.Items, c.convert(item))
		}
	case from.Kind == yaml.MappingNode:
		n.Kind = Mapping
		c.convertEntries(n, from.Content)
	case from.Tag != "!!null":
		n.Kind, n.Text, n.Block = Scalar, from.Value, from.Style&yaml.LiteralStyle != 0
		n.Unquoted = from.Style == 0
		n.NotText = from.Tag == "!!int" || from.Tag == "!!float" || from.Tag == "!!bool"
	}
	return n
}

var standardTags = map[string]bool{
	"!!str": true, "!!int": true, "!!float": true, "!!bool": true, "!!null": true, "!!map": true, "!!seq": true,
}

// convertEntries follows YAML's merge rule: a mapping's own keys win, and then the earliest merged mapping's.
func (c *yamlConverter) convertEntries(to *Node, pairs []*yaml.Node) {
	seen := map[string]int{}
	var merged []*Node
	to.Entries = slices.Grow(to.Entries, len(pairs)/2)
	for i := 0; i < len(pairs); i += 2 {
		key, value, at := pairs[i], c.convert(pairs[i+1]), c.file.at(pairs[i].Line)
		if c.anchors == 0 { // Otherwise both trees of a large file would be in memory whole.
			pairs[i], pairs[i+1] = nil, nil
		}
		if key.Kind == yaml.AliasNode {
			key = key.Alias
		}
		switch {
		case key.Kind != yaml.ScalarNode:
			c.file.report(at.Line, "a key must be a name; put quotes around a value that starts with { or [")
		case key.Style == 0 && oddSpaceAsIndent.MatchString(key.Value):
			c.file.report(at.Line, "this line is indented with %s; use ordinary spaces", spaceName(oddSpaceAsIndent, key.Value))
		case key.Style == 0 && oddSpaceInValue.MatchString(key.Value):
			c.file.reportSpaceAfterKey(at.Line, spaceName(oddSpaceInValue, key.Value))
		case key.Tag != "!!merge":
			c.file.addEntry(to, seen, Entry{at, key.Value, value})
		case value.Kind == Sequence:
			merged = append(merged, value.Items...)
		default:
			merged = append(merged, value)
		}
	}
	for _, source := range merged {
		if source.Kind != Mapping {
			c.file.report(source.Line, "<< merges keys and values, but found %v", source.Kind)
		}
		for _, e := range source.Entries {
			if _, overridden := seen[e.Key]; !overridden {
				c.file.addEntry(to, seen, e)
			}
		}
	}
}
