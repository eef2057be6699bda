package jsondoc

import (
	"iter"
	"strings"
	"unicode/utf16"
	"unicode/utf8"
)

// A Value is the raw text of one value of a [Doc], with no space around it, or empty for a value that is missing.
// Its methods rely on the text being valid.
type Value string

// A Kind is the type of a value.
type Kind uint8

// The kinds of value.
const (
	Missing Kind = iota
	Null
	Bool
	Number
	String
	Array
	Object
)

// Kind returns the type of v.
func (v Value) Kind() Kind {
	if v == "" {
		return Missing
	}
	switch v[0] {
	case '"':
		return String
	case '{':
		return Object
	case '[':
		return Array
	case 't', 'f':
		return Bool
	case 'n':
		return Null
	}
	return Number
}

// Text returns the content of a String, and copies it only if it has escapes. A lone surrogate becomes U+FFFD.
func (v Value) Text() string { return unescape(string(v[1 : len(v)-1])) }

// Member returns the last member of an object with the given name. It is Missing if v is not an object.
func (v Value) Member(name string) Value {
	var found Value
	for raw, value := range v.rawMembers {
		if spells(raw, name) {
			found = value
		}
	}
	return found
}

// Element returns an element of an array, counted from 0. It is Missing if v is not an array.
func (v Value) Element(index int) Value {
	for element := range v.Elements() {
		if index == 0 {
			return element
		}
		index--
	}
	return ""
}

// Members yields the members of an object in order, repeated names included, and nothing for any other value.
func (v Value) Members() iter.Seq2[string, Value] {
	return func(yield func(string, Value) bool) {
		for raw, value := range v.rawMembers {
			if !yield(unescape(raw), value) {
				return
			}
		}
	}
}

// Elements yields the elements of an array, and nothing for any other value.
func (v Value) Elements() iter.Seq[Value] {
	return func(yield func(Value) bool) {
		if v.Kind() != Array {
			return
		}
		s := string(v)
		for i := skipSpace(s, 1); i < len(s)-1; {
			end := valueEnd(s, i)
			if !yield(v[i:end]) {
				return
			}
			i = afterSeparator(s, end)
		}
	}
}

func (v Value) rawMembers(yield func(rawName string, value Value) bool) {
	if v.Kind() != Object {
		return
	}
	s := string(v)
	for i := skipSpace(s, 1); i < len(s)-1; {
		nameEnd := stringEnd(s, i)
		start := afterSeparator(s, nameEnd)
		end := valueEnd(s, start)
		if !yield(s[i+1:nameEnd-1], v[start:end]) {
			return
		}
		i = afterSeparator(s, end)
	}
}

func (v Value) follow(step Step) Value {
	if step.IsIndex {
		return v.Element(step.Index)
	}
	return v.Member(step.Name)
}

// afterSeparator skips one comma, colon or closing bracket, and the space around it.
func afterSeparator(s string, i int) int { return skipSpace(s, skipSpace(s, i)+1) }

// valueEnd returns the position after the value that starts at i, within an array or object.
func valueEnd(s string, i int) int {
	if s[i] == '"' {
		return stringEnd(s, i)
	}
	if s[i] != '{' && s[i] != '[' {
		for s[i] > ' ' && s[i] != ',' && s[i] != '}' && s[i] != ']' {
			i++
		}
		return i
	}
	for depth := 0; ; i++ {
		switch s[i] {
		case '"':
			i = stringEnd(s, i) - 1
		case '{', '[':
			depth++
		case '}', ']':
			depth--
			if depth == 0 {
				return i + 1
			}
		}
	}
}

// stringEnd returns the position after the string that starts at i.
func stringEnd(s string, i int) int {
	const short = 24 // Up to here, testing words is quicker than a call.
	if end := plainEnd(s[:min(len(s), i+1+short)], i+1); s[end] == '"' {
		return end + 1
	}
	for {
		i += 1 + strings.IndexByte(s[i+1:], '"')
		before := i - 1
		for s[before] == '\\' {
			before--
		}
		if (i-before)%2 == 1 {
			return i + 1
		}
	}
}

// spells reports whether the raw content of a string stands for text.
func spells(raw, text string) bool {
	return len(raw) >= len(text) && (text == "" || raw[0] == text[0] || raw[0] == '\\') && unescape(raw) == text
}

func unescape(raw string) string {
	if strings.IndexByte(raw, '\\') < 0 {
		return raw
	}
	var out strings.Builder
	out.Grow(len(raw))
	for {
		plain, rest, found := strings.Cut(raw, `\`)
		out.WriteString(plain)
		if !found {
			return out.String()
		}
		if rest[0] != 'u' {
			out.WriteByte("\"\\/\b\f\n\r\t"[strings.IndexByte(`"\/bfnrt`, rest[0])])
			raw = rest[1:]
			continue
		}
		r := hex4(rest[1:])
		raw = rest[5:]
		if utf16.IsSurrogate(r) && strings.HasPrefix(raw, `\u`) {
			r = utf16.DecodeRune(r, hex4(raw[2:]))
			if r != utf8.RuneError {
				raw = raw[6:]
			}
		}
		out.WriteRune(r)
	}
}
