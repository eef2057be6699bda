package expr

import (
	"cmp"
	"regexp"
	"regexp/syntax"
	"strconv"
	"strings"
	"sync/atomic"
	"unicode/utf8"

	"cel.dev/cel-go/common/overloads"
	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"
)

// A pattern is a regular expression and what it costs. One search takes at most its size for each byte of the text.
type pattern struct {
	source string
	// A compiled pattern takes kilobytes. So it is made when it is first needed, and never to test for a plain literal.
	compiled atomic.Pointer[regexp.Regexp]
	plain    *literal
	// resumed matches one character and then the pattern, whose ^ and \b so see what came before.
	resumed *regexp.Regexp
	// size is about the number of its instructions, and compileSteps what it took to make.
	size, compileSteps int64
}

// usesPattern lists the functions whose second argument is a pattern, and whether they search more than once.
var usesPattern = map[string]bool{
	overloads.Matches: false, "regex.extract": false, "regex.extractAll": true, "regex.replace": true,
}

// parsePattern returns a failure if the source is invalid or cannot be afforded.
func (f *frame) parsePattern(source string) (*pattern, *syntax.Regexp, ref.Val) {
	p := &pattern{source: source, compileSteps: parseSteps(source)}
	if !f.afford(p.compileSteps) {
		return nil, nil, tooCostly
	}
	tree, err := syntax.Parse(source, syntax.Perl)
	if err != nil {
		return nil, nil, types.WrapErr(err)
	}
	p.size = patternSize(tree)
	p.compileSteps += 8 * p.size
	if !f.afford(p.compileSteps) {
		return nil, nil, tooCostly
	}
	p.size *= int64(1 + tree.MaxCap()/16) // each thread of a search copies the groups
	p.plain = plainLiteral(tree)
	return p, tree, nil
}

// compilePattern is parsePattern, for a pattern that is to be searched for once or repeatedly.
func (f *frame) compilePattern(source string, repeated bool) (*pattern, ref.Val) {
	p, _, failure := f.parsePattern(source)
	if failure != nil || !repeated {
		return p, failure
	}
	var err error
	if p.resumed, err = regexp.Compile(`(?s:.)(?:` + source + `)`); err != nil {
		p.resumed, err = regexp.Compile(`(?s:.)(?:` + source + `\E)`) // it ends within a \Q
	}
	if err != nil {
		return nil, types.WrapErr(err)
	}
	return p, nil
}

func (p *pattern) regexp() *regexp.Regexp {
	if p.compiled.Load() == nil {
		p.compiled.CompareAndSwap(nil, regexp.MustCompile(p.source)) // only parsing can fail, and it has not
	}
	return p.compiled.Load()
}

func (p *pattern) isIn(text string) bool {
	if p.plain != nil {
		return p.plain.isIn(text)
	}
	return p.regexp().MatchString(text)
}

var wideRange = regexp.MustCompile(`-(?:\\x\{([[:xdigit:]]+)\}|([^[:ascii:]]))`)

// parseSteps allows for the two things that are short to write and slow to parse: Unicode classes, and wide ranges
// whose case must be folded.
func parseSteps(source string) int64 {
	const classSteps, foldableRunes = 1000, 125_000
	steps := int64(50 + 2*len(source) + classSteps*(strings.Count(source, `\p`)+strings.Count(source, `\P`)))
	if !strings.Contains(source, "(?") {
		return steps
	}
	for _, found := range wideRange.FindAllStringSubmatch(source, -1) {
		written, _ := utf8.DecodeRuneInString(found[2])
		end := int64(written)
		if found[1] != "" {
			end, _ = strconv.ParseInt(found[1], 16, 64)
		}
		steps += min(end, foldableRunes)
	}
	return steps
}

func patternSize(tree *syntax.Regexp) int64 {
	size := int64(1)
	if tree.Op == syntax.OpLiteral {
		size = int64(len(tree.Rune))
	}
	for _, part := range tree.Sub {
		size += patternSize(part)
	}
	if tree.Op == syntax.OpRepeat {
		size *= int64(max(tree.Min, tree.Max, 1))
	}
	return size
}

func (p *pattern) searchSteps(bytes int) int64 { return 16 + p.size*int64(bytes+1)/textBytesPerStep }

// countMatches pays for finding all the matches, and counts them. A search can read far past the match that it ends
// with, and the next then reads that again, so nothing but doing it tells the cost.
func (p *pattern) countMatches(f *frame, text string) (matches int64, afforded bool) {
	for at := 0; at <= len(text); matches++ {
		_, back := utf8.DecodeLastRuneInString(text[:at])
		search, from := p.resumed, at-back
		if at == 0 {
			search = p.regexp()
		}
		most := max(f.left(), 0) * textBytesPerStep / p.size
		reader := strings.NewReader(text[from:min(int64(len(text)), int64(from)+most+utf8.UTFMax)])
		found := search.FindReaderIndex(reader)
		if !f.afford(2 * p.searchSteps(int(reader.Size())-reader.Len())) {
			return 0, false
		}
		if found == nil {
			break
		}
		_, width := utf8.DecodeRuneInString(text[at:])
		at = max(from+found[1], at+cmp.Or(width, 1))
	}
	return matches, true
}

// A patternCall calls a function that takes a text and a pattern.
type patternCall struct {
	call
	fixed *pattern // nil unless the pattern is a constant
}

func (n *patternCall) eval(f *frame) ref.Val {
	before := f.spent
	if found, ok := n.search(f); ok {
		return types.Bool(found)
	}
	f.spent = before
	args, failure := n.arguments(f)
	defer f.drop(args)
	if failure != nil {
		return failure
	}
	text, isText := args[0].(types.String)
	source, isPattern := args[1].(types.String)
	if !isText || !isPattern {
		return n.function.explained(types.NoSuchOverloadErr(), args...)
	}
	p, repeated := n.fixed, usesPattern[n.function.name]
	if p == nil {
		p, failure = f.compilePattern(string(source), repeated)
		if failure != nil {
			return failure
		}
	}
	if !f.afford(p.searchSteps(len(text))) {
		return tooCostly
	}
	if n.function.name == overloads.Matches {
		return types.Bool(p.isIn(string(text)))
	}
	steps := p.compileSteps // which the library does again
	if repeated {
		matches, _ := p.countMatches(f, string(text))
		if len(args) > 2 { // each reference to a group may repeat the text
			steps += 4*matches*leafSteps(args[2]) + occurrences(args[2], types.String(`\`))*leafSteps(text)
		}
	}
	if !f.afford(steps) {
		return tooCostly
	}
	return n.function.apply(args)
}
