package decode

import (
	"encoding/json"
	"fmt"
	"strings"
)

// parseJSON reports false if text is not JSON. The YAML parser would refuse some that is, such as surrogate pairs.
func (p *parser) parseJSON(text string) (*Node, bool) {
	if !json.Valid([]byte(text)) {
		return nil, false
	}
	tokens := json.NewDecoder(strings.NewReader(text))
	tokens.UseNumber()
	return (&jsonParser{file: p, text: text, tokens: tokens, line: 1}).value(), true
}

type jsonParser struct {
	file         *parser
	text         string
	tokens       *json.Decoder
	offset, line int
}

func (p *jsonParser) next() (json.Token, Place) {
	token, _ := p.tokens.Token() // the text is valid
	end := int(p.tokens.InputOffset())
	p.line += strings.Count(p.text[p.offset:end], "\n")
	p.offset = end
	return token, p.file.at(p.line)
}

func (p *jsonParser) value() *Node {
	token, at := p.next()
	n := &Node{Place: at}
	switch token {
	case nil:
	case json.Delim('['):
		n.Kind = Sequence
		for p.tokens.More() {
			n.Items = append(n.Items, p.value())
		}
		p.next()
	case json.Delim('{'):
		seen := map[string]int{}
		n.Kind = Mapping
		for p.tokens.More() {
			key, at := p.next()
			p.file.addEntry(n, seen, Entry{at, key.(string), p.value()})
		}
		p.next()
	default:
		_, isText := token.(string)
		n.Kind, n.Text, n.NotText = Scalar, fmt.Sprint(token), !isText
	}
	return n
}
