package jsondoc

import (
	"bytes"
	"errors"
	"fmt"
	"unicode/utf8"
)

// A fault is what the scanner found wrong.
type fault uint8

const (
	noFault fault = iota
	wantValue
	wantName
	wantColon
	wantObjectEnd
	wantArrayEnd
	wantEnd
	wantQuote
	wantDigit
	badEscape
	badUTF8
	controlCharacter
	leadingZero
)

var faultTexts = [...]string{
	wantValue:        "a value",
	wantName:         "a name in double quotes",
	wantColon:        "':'",
	wantObjectEnd:    "',' or '}'",
	wantArrayEnd:     "',' or ']'",
	wantEnd:          "nothing after the value",
	wantQuote:        "a closing quote",
	wantDigit:        "a digit",
	badEscape:        "invalid escape in a string",
	badUTF8:          "invalid UTF-8",
	controlCharacter: "unescaped control character in a string",
	leadingZero:      "number with a leading zero",
}

// explain words a fault at an offset in body. Bytes are counted from 1.
func explain(body []byte, offset int, f fault) error {
	switch foreign := Foreign(body); {
	case len(bytes.Trim(TrimBOM(body), " \t\r\n")) == 0:
		return errors.New("invalid JSON: the body is empty")
	case foreign != "":
		return errors.New("invalid JSON at byte 1: the body " + foreign)
	case f >= badEscape:
		return fmt.Errorf("invalid JSON at byte %d: %s", offset+1, faultTexts[f])
	case offset == len(body):
		return fmt.Errorf("invalid JSON: the body ends after byte %d, want %s", offset, faultTexts[f])
	}
	r, size := utf8.DecodeRune(body[offset:])
	found := fmt.Sprintf("%q", r)
	if r == utf8.RuneError && size == 1 {
		found = fmt.Sprintf("%#x", body[offset])
	}
	return fmt.Errorf("invalid JSON at byte %d: found %s, want %s", offset+1, found, faultTexts[f])
}
