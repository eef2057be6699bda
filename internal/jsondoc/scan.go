package jsondoc

import (
	"encoding/binary"
	"math"
	"math/bits"
	"strings"
	"unicode/utf8"
	"unsafe"
)

// scan validates b, which starts with no space, and fills in the index. It returns where the value ends, or where the
// fault is. Space is tested for last, as most bodies have none.
//
//nolint:gocognit // One state machine, kept in one frame because every message passes through it.
func (x *index) scan(b string) (int, fault) {
	var (
		i, depth int
		objects  uint64   // a bit for each open container, innermost lowest: set for an object
		outer    []uint64 // the bits of levels beyond the nearest 64
		f        fault
	)
	x.complete = at(b, 0) == '{'

value:
	switch c := at(b, i); {
	case c == '"':
		i = plainEnd(b, i+1)
		if at(b, i) == '"' {
			i++
		} else if i, _, f = scanString(b, i); f != noFault {
			return i, f
		}
	case c-'1' < 9:
		if end := digitsEnd(b, i+1); at(b, end) == ',' || at(b, end) == '}' {
			i = end
		} else if i, f = scanNumber(b, i); f != noFault {
			return i, f
		}
	case c == '{', c == '[':
		x.depth = max(x.depth, uint32(depth+1))
		i = skipSpace(b, i+1)
		if at(b, i) == c+2 { // each closing bracket is two after its opening one
			i++
			break
		}
		if depth&63 == 0 && depth > 0 {
			outer = append(outer, objects)
		}
		depth++
		objects <<= 1
		if c == '[' {
			goto value
		}
		objects |= 1
		goto name
	case isSpace(c):
		i = skipSpace(b, i+1)
		goto value
	default:
		i, f = scanScalar(b, i)
		if f != noFault {
			return i, f
		}
	}

	for ; depth > 0; i++ {
		switch c, inObject := at(b, i), objects&1 != 0; {
		case c == ',':
			i++
			if inObject {
				goto name
			}
			goto value
		case inObject && c == '}', !inObject && c == ']':
			objects >>= 1
			depth--
			if depth&63 == 0 && depth > 0 {
				objects, outer = outer[len(outer)-1], outer[:len(outer)-1]
			}
		case isSpace(c):
		case inObject:
			return i, wantObjectEnd
		default:
			return i, wantArrayEnd
		}
	}
	if rest := skipSpace(b, i); rest < len(b) {
		return rest, wantEnd
	}
	return i, noFault

name:
	if at(b, i) != '"' {
		i = skipSpace(b, i)
		if at(b, i) != '"' {
			return i, wantName
		}
	}
	i++
	if depth == 1 {
		if n := x.inlined; n < inlineMembers && i <= math.MaxUint16 {
			x.inline[n], x.inlined = uint16(i), n+1
		} else if x.complete {
			x.addFar(i)
		}
	}
	i = plainEnd(b, i)
	if at(b, i) == '"' {
		i++
	} else if i, f = x.scanName(b, i, depth); f != noFault {
		return i, f
	}
	if at(b, i) != ':' {
		i = skipSpace(b, i)
		if at(b, i) != ':' {
			return i, wantColon
		}
	}
	i++
	goto value
}

// at returns a byte of b, or past its end a zero, which is valid nowhere.
func at(b string, i int) byte {
	if uint(i) < uint(len(b)) {
		return b[i]
	}
	return 0
}

func isSpace(c byte) bool { return c <= ' ' && (c == ' ' || c == '\n' || c == '\t' || c == '\r') }

func skipSpace(b string, i int) int {
	for isSpace(at(b, i)) {
		i++
	}
	return i
}

// The functions below test the eight bytes of a word at once, by sums that set the high bit of a byte which is out of
// range. Carries spoil only the bytes after the first such.
const ones, highs = 0x0101010101010101, 0x8080808080808080

// wordAt needs 0 <= i <= len(b)-8. The compiler cannot prove that, and its checks would double the cost of a word.
func wordAt(b string, i int) uint64 {
	return binary.LittleEndian.Uint64((*[8]byte)(unsafe.Add(unsafe.Pointer(unsafe.StringData(b)), i))[:])
}

// plainEnd skips printable ASCII other than quotes and backslashes. It may stop early, within the last seven bytes.
func plainEnd(b string, i int) int {
	for ; i <= len(b)-8; i += 8 {
		// Flipping one bit puts the quote next to the control characters.
		w := wordAt(b, i)
		if stops := (((w ^ ones*2) - ones*'!') | ((w ^ ones*'\\') - ones)) & highs; stops != 0 {
			return i + bits.TrailingZeros64(stops)>>3
		}
	}
	return i
}

// digitsEnd skips digits. It may stop early, within the last seven bytes.
func digitsEnd(b string, i int) int {
	for ; i <= len(b)-8; i += 8 {
		w := wordAt(b, i) ^ ones*'0'
		if stops := (w | (w + ones*(0x80-10))) & highs; stops != 0 {
			return i + bits.TrailingZeros64(stops)>>3
		}
	}
	return i
}

// scanName is scanString for a name.
func (x *index) scanName(b string, i, depth int) (int, fault) {
	end, escaped, f := scanString(b, i)
	if escaped && depth == 1 {
		x.complete = false
	}
	return end, f
}

// scanScalar takes true, false, null or a number.
func scanScalar(b string, i int) (int, fault) {
	switch rest := b[i:]; {
	case strings.HasPrefix(rest, "true"), strings.HasPrefix(rest, "null"):
		return i + 4, noFault
	case strings.HasPrefix(rest, "false"):
		return i + 5, noFault
	}
	return scanNumber(b, i)
}

// scanString continues within a string and returns the position after its closing quote.
func scanString(b string, i int) (end int, escaped bool, f fault) {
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
			_, size := utf8.DecodeRuneInString(b[i:])
			if size == 1 {
				return i, escaped, badUTF8
			}
			i += size
		}
	}
	return i, escaped, wantQuote
}

// escapeSize is the length of an escape, given what follows its backslash, or 0 if there is no such escape.
func escapeSize(b string) int {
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
func hex4(b string) rune {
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

func scanNumber(b string, i int) (int, fault) {
	noDigit := wantValue
	if at(b, i) == '-' {
		i, noDigit = i+1, wantDigit
	}
	start := i
	i = skipDigits(b, i)
	if i == start {
		return i, noDigit
	}
	if b[start] == '0' && i > start+1 {
		return start, leadingZero
	}
	if at(b, i) == '.' {
		start = i + 1
		i = skipDigits(b, start)
		if i == start {
			return i, wantDigit
		}
	}
	if at(b, i)|0x20 == 'e' {
		start = i + 1
		if at(b, start) == '+' || at(b, start) == '-' {
			start++
		}
		i = skipDigits(b, start)
		if i == start {
			return i, wantDigit
		}
	}
	return i, noFault
}

func skipDigits(b string, i int) int {
	for at(b, i)-'0' < 10 {
		i++
	}
	return i
}
