package servicebus

// The upper four bits of an AMQP type code say how the size of its value is given.

// layout returns the size of a value of a fixed width, or else the size of the number that gives its size.
func layout(code byte) (fixedBytes, sizeBytes int) {
	switch category := code >> 4; {
	case category < 0x5:
		return 0, 0
	case category < 0xa:
		return 1 << (category - 0x5), 0
	case category%2 == 0:
		return 0, 1
	default:
		return 0, 4
	}
}

func isCompound(code byte) bool { return code>>4 == 0xc || code>>4 == 0xd }

func bigEndian(digits []byte) (number uint64) {
	for _, digit := range digits {
		number = number<<8 | uint64(digit)
	}
	return number
}

// cutValue splits off the first encoded value. It returns nothing if that is incomplete.
func cutValue(encoded []byte) (value, rest []byte) {
	if len(encoded) == 0 {
		return nil, nil
	}
	if encoded[0] == codeDescribed {
		_, described := cutPlainValue(encoded[1:])
		_, rest = cutPlainValue(described)
		return encoded[:len(encoded)-len(rest)], rest
	}
	return cutPlainValue(encoded)
}

func cutPlainValue(encoded []byte) (value, rest []byte) {
	if len(encoded) == 0 {
		return nil, nil
	}
	fixedBytes, sizeBytes := layout(encoded[0])
	if len(encoded) < 1+sizeBytes {
		return nil, nil
	}
	size := uint64(1+fixedBytes+sizeBytes) + bigEndian(encoded[1:1+sizeBytes])
	if uint64(len(encoded)) < size {
		return nil, nil
	}
	return encoded[:size], encoded[size:]
}

// unsigned reads an encoded number of any unsigned type.
func unsigned(value []byte) uint64 { return bigEndian(value[min(1, len(value)):]) }

// listItems returns the encoded items of an encoded list.
func listItems(list []byte) []byte {
	if len(list) == 0 || !isCompound(list[0]) {
		return nil
	}
	_, sizeBytes := layout(list[0])
	return list[min(1+2*sizeBytes, len(list)):] // The size is followed by a count of the same width.
}

// A valueScanner walks the values of one message, which may be split between frames at any byte. It goes into lists and
// maps. The zero value stands before a type code.
type valueScanner struct {
	// sizeBytes counts what is left of a number that gives a size, and size is that number so far.
	sizeBytes int
	size      uint64
	// skip counts the bytes to pass over.
	skip uint64
	// fill counts the bytes to overwrite. The first is the replacement's length, unless that is written already.
	fill        int
	lengthKnown bool
}

// replaceUndecodable overwrites each decimal and character in the next part of the message with a placeholder.
func (s *valueScanner) replaceUndecodable(part []byte) {
	for len(part) > 0 {
		used := uint64(1)
		switch {
		case s.skip > 0:
			used = min(s.skip, uint64(len(part)))
			s.skip -= used
		case s.sizeBytes > 0:
			s.size = s.size<<8 | uint64(part[0])
			s.sizeBytes--
			if s.sizeBytes == 0 {
				s.skip, s.size = s.size, 0
			}
		case s.fill > 0:
			s.fill--
			part[0] = placeholderByte
			if !s.lengthKnown {
				part[0], s.lengthKnown = byte(s.fill), true
			}
		default:
			part[0] = s.begin(part[0])
		}
		part = part[used:]
	}
}

// begin takes a type code, and returns the one to put in its place.
func (s *valueScanner) begin(code byte) byte {
	fixedBytes, sizeBytes := layout(code)
	switch {
	case code == codeChar || code == codeDecimal32 || code == codeDecimal64 || code == codeDecimal128:
		s.fill, s.lengthKnown = fixedBytes, false
		return codeString8
	case isCompound(code):
		s.skip = uint64(2 * sizeBytes)
	default:
		s.skip, s.sizeBytes = uint64(fixedBytes), sizeBytes
	}
	return code
}
