package totals

import (
	"bytes"
	"errors"
	"strconv"
)

// Changes are stored as text, with a line for each subject:
//
//	trigger 9 big-order 5+120 4=1700000000000000
//
// That is the kind, the length of the name in bytes, the name, and the edits. An edit is a figure's number, and a value
// to add (+) or to put in its place (=). A line with no edits deletes the subject. This is part of the store's format.

// An edit changes one figure.
type edit struct {
	value    int64
	figure   uint8
	replaces bool
}

// A change is some edits of one subject, with at most one for each figure.
type change []edit

func (c change) applyTo(figures *Figures) {
	for _, e := range c {
		if e.replaces {
			figures[e.figure] = 0
		}
		figures[e.figure] += e.value
	}
}

// then adds a later edit. It may alter c.
func (c change) then(later edit) change {
	for i := range c {
		switch {
		case c[i].figure != later.figure:
			continue
		case later.replaces:
			c[i] = later
		default:
			c[i].value += later.value
		}
		return c
	}
	return append(c, later)
}

func appendLine(to []byte, subject Subject, c change) []byte {
	to = append(append(to, subject.Kind...), ' ')
	to = append(strconv.AppendInt(to, int64(len(subject.Name)), 10), ' ')
	to = append(to, subject.Name...)
	for _, e := range c {
		operator := byte('+')
		if e.replaces {
			operator = '='
		}
		to = append(strconv.AppendInt(append(to, ' '), int64(e.figure), 10), operator)
		to = strconv.AppendInt(to, e.value, 10)
	}
	return append(to, '\n')
}

var errDamaged = errors.New("the stored totals are damaged")

// readLines calls visit for each line. It leaves out the figures of later releases. The arguments of visit are valid
// only during the call.
func readLines(text []byte, visit func(kind, name []byte, c change, deletes bool)) error {
	var c change
	for len(text) > 0 {
		kind, rest, _ := bytes.Cut(text, []byte{' '})
		digits, rest, _ := bytes.Cut(rest, []byte{' '})
		length, err := strconv.Atoi(string(digits))
		if err != nil || length < 0 || length > len(rest) {
			return errDamaged
		}
		var edits []byte
		edits, text, _ = bytes.Cut(rest[length:], []byte{'\n'})
		if c, err = readEdits(c[:0], edits); err != nil {
			return err
		}
		visit(kind, rest[:length], c, len(edits) == 0)
	}
	return nil
}

func readEdits(c change, text []byte) (change, error) {
	for field := range bytes.FieldsSeq(text) {
		operator := bytes.IndexAny(field, "+=")
		if operator < 0 {
			return nil, errDamaged
		}
		figure, figureErr := strconv.ParseUint(string(field[:operator]), 10, 8)
		value, valueErr := strconv.ParseInt(string(field[operator+1:]), 10, 64)
		if figureErr != nil || valueErr != nil {
			return nil, errDamaged
		}
		if Figure(figure) < figureCount {
			c = append(c, edit{value: value, figure: uint8(figure), replaces: field[operator] == '='})
		}
	}
	return c, nil
}
