package jsondoc

import (
	"encoding/binary"
	"math/bits"
	"unicode/utf8"
)

// scan validates b, which starts with no space, and fills in the depth and the index. It returns where the value
// ends, or where the fault is.
//
//nolint:gocognit // One state machine, kept in one frame because every message passes through it.
func (d *Doc) scan(b []byte) (int, fault) {
	var (
		i, depth int
		objects  uint64   // a bit for each open container, innermost lowest: set for an object
		outer    []uint64 // the bits of levels beyond the nearest 64
		escaped  bool
		f        fault
	)
	d.indexed = len(b) > 0 && b[0] == '{'

value:
	if i >= len(b) {
		return i, wantValue
	}
	switch c := b[i]; c {
	case '"':
		if end := plainEnd(b, i+1); end < len(b) && b[end] == '"' {
			i = end + 1
		} else if i, _, f = scanString(b, end); f != noFault {
			return i, f
		}
	case '{', '[':
		d.depth = max(d.depth, uint32(depth+1))
		if i = skipSpace(b, i+1); i < len(b) && b[i] == c+2 { // each closing bracket is two after its opening one
			i++
			break
		}
		if depth%64 == 0 && depth > 0 {
			outer = append(outer, objects)
		}
		depth++
		if objects <<= 1; c == '[' {
			goto value
		}
		objects |= 1
		goto name
	case 't':
		if len(b)-i < 4 || string(b[i:i+4]) != "true" {
			return i, wantValue
		}
		i += 4
	case 'f':
		if len(b)-i < 5 || string(b[i:i+5]) != "false" {
			return i, wantValue
		}
		i += 5
	case 'n':
		if len(b)-i < 4 || string(b[i:i+4]) != "null" {
			return i, wantValue
		}
		i += 4
	default:
		if i, f = scanNumber(b, i); f != noFault {
			return i, f
		}
	}

	for ; depth > 0; i++ {
		var c byte
		if i = skipSpace(b, i); i < len(b) {
			c = b[i]
		}
		inObject := objects&1 != 0
		switch {
		case c == ',':
			if i = skipSpace(b, i+1); inObject {
				goto name
			}
			goto value
		case inObject && c != '}':
			return i, wantObjectEnd
		case !inObject && c != ']':
			return i, wantArrayEnd
		}
		objects >>= 1
		if depth--; depth%64 == 0 && depth > 0 {
			objects, outer = outer[len(outer)-1], outer[:len(outer)-1]
		}
	}
	if rest := skipSpace(b, i); rest < len(b) {
		return rest, wantEnd
	}
	return i, noFault

name:
	if i >= len(b) || b[i] != '"' {
		return i, wantName
	}
	start := i + 1
	if i = plainEnd(b, start); i < len(b) && b[i] == '"' {
		i++
	} else if i, escaped, f = scanString(b, i); f != noFault {
		return i, f
	} else if escaped && depth == 1 {
		d.indexed = false
	}
	if depth == 1 && d.indexed {
		d.index(start)
	}
	if i = skipSpace(b, i); i >= len(b) || b[i] != ':' {
		return i, wantColon
	}
	i = skipSpace(b, i+1)
	goto value
}

func skipSpace[Text string | []byte](b Text, i int) int {
	for i < len(b) && b[i] <= ' ' && (b[i] == ' ' || b[i] == '\n' || b[i] == '\t' || b[i] == '\r') {
		i++
	}
	return i
}

// plainEnd skips printable ASCII other than quotes and backslashes, eight bytes at a time. It may stop early, within
// the last seven bytes of b.
func plainEnd(b []byte, i int) int {
	const ones, highs = 0x0101010101010101, 0x8080808080808080
	for ; i+8 <= len(b); i += 8 {
		// A subtraction sets a byte's high bit if the byte is too small. Borrows spoil only later bytes.
		w := binary.LittleEndian.Uint64(b[i:])
		if stops := (w | (w - ones*' ') | (w ^ ones*'"' - ones) | (w ^ ones*'\\' - ones)) & highs; stops != 0 {
			return i + bits.TrailingZeros64(stops)>>3
		}
	}
	return i
}

// scanString continues within a string and returns the position after its closing quote.
func scanString(b []byte, i int) (end int, escaped bool, f fault) {
	for i < len(b) {
		switch c := b[i]; {
		case c == '"':
			return i + 1, escaped, noFault
		case c == '\\':
			size := escapeSize(b[i+1:])
			if size == 0 {
				return i, escaped, badEscape
			}
			i, escaped = i+size, true
		case c < ' ':
			return i, escaped, controlCharacter
		case c < utf8.RuneSelf:
			i = plainEnd(b, i+1)
		default:
			_, size := utf8.DecodeRune(b[i:])
			if size == 1 {
				return i, escaped, badUTF8
			}
			i += size
		}
	}
	return i, escaped, wantQuote
}

// escapeSize is the length of an escape, given what follows its backslash, or 0 if there is no such escape.
func escapeSize(b []byte) int {
	if len(b) == 0 {
		return 0
	}
	switch b[0] {
	case '"', '\\', '/', 'b', 'f', 'n', 'r', 't':
		return 2
	case 'u':
		if len(b) >= 5 && hex4(b[1:]) >= 0 {
			return 6
		}
	}
	return 0
}

// hex4 reads four hexadecimal digits, or returns -1.
func hex4[Text string | []byte](b Text) rune {
	var r rune
	for i := range 4 {
		switch c := b[i]; {
		case c-'0' < 10:
			r = r<<4 | rune(c-'0')
		case (c|0x20)-'a' < 6:
			r = r<<4 | rune((c|0x20)-'a'+10)
		default:
			return -1
		}
	}
	return r
}

func scanNumber(b []byte, i int) (int, fault) {
	noDigit := wantValue
	if b[i] == '-' {
		i, noDigit = i+1, wantDigit
	}
	start := i
	if i = skipDigits(b, i); i == start {
		return i, noDigit
	}
	if b[start] == '0' && i > start+1 {
		return start, leadingZero
	}
	if i < len(b) && b[i] == '.' {
		start = i + 1
		if i = skipDigits(b, start); i == start {
			return i, wantDigit
		}
	}
	if i < len(b) && b[i]|0x20 == 'e' {
		if start = i + 1; start < len(b) && (b[start] == '+' || b[start] == '-') {
			start++
		}
		if i = skipDigits(b, start); i == start {
			return i, wantDigit
		}
	}
	return i, noFault
}

func skipDigits(b []byte, i int) int {
	for i < len(b) && b[i]-'0' < 10 {
		i++
	}
	return i
}
