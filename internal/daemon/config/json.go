package config

import (
	"encoding/json"
	"fmt"
	"strings"
)

// parseJSON reports false if text is not JSON. The YAML parser would refuse some that is, such as surrogate pairs.
func (l *loader) parseJSON(text string) (*node, bool) {
	if !json.Valid([]byte(text)) {
		return nil, false
	}
	p := jsonParser{loader: l, text: text, tokens: json.NewDecoder(strings.NewReader(text)), line: 1}
	p.tokens.UseNumber()
	return p.value(), true
}

type jsonParser struct {
	*loader
	text         string
	tokens       *json.Decoder
	offset, line int
}

func (p *jsonParser) next() (json.Token, place) {
	token, _ := p.tokens.Token() // the text is valid
	end := int(p.tokens.InputOffset())
	p.line += strings.Count(p.text[p.offset:end], "\n")
	p.offset = end
	return token, place{line: p.line}
}

func (p *jsonParser) value() *node {
	token, at := p.next()
	n := &node{place: at}
	switch token {
	case nil:
	case json.Delim('['):
		for n.kind = sequence; p.tokens.More(); {
			n.items = append(n.items, p.value())
		}
		p.next()
	case json.Delim('{'):
		seen := map[string]int{}
		for n.kind = mapping; p.tokens.More(); {
			key, at := p.next()
			p.addEntry(n, seen, entry{at, key.(string), p.value()})
		}
		p.next()
	default:
		_, isText := token.(string)
		n.kind, n.text, n.notText = scalar, fmt.Sprint(token), !isText
	}
	return n
}
