package persist

import (
	"crypto/sha256"
	"encoding/base32"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"strings"
)

// An ID identifies an event or a dead letter. It is derived from what caused the row, so a redelivered message gives
// the same ID and the store drops the copy. Its derivation is part of the store format and never changes.
//
// Twelve bytes of SHA-256 make it unique. Eight bytes before them keep the IDs of neighbouring messages next to each
// other in the store's index: a checksum of the stream and the message ID less its trailing digits, then the number
// that those digits spell. The checksum also leaves out everything from a "~" on, so a source may put a digest of the
// content there without scattering its messages.
type ID [20]byte

// EventID identifies the event that a trigger fired for a message. The ordinal counts that trigger's events for that
// message from zero.
func EventID(stream, messageID, trigger string, ordinal int) ID {
	return deriveID(stream, messageID, trigger, "", uint64(ordinal))
}

// DeadLetterID identifies the refusal of a message by a stream, by one of its triggers, or by a sink.
func DeadLetterID(stream, messageID, trigger, sink string) ID {
	const notAnOrdinal = 1<<64 - 1
	return deriveID(stream, messageID, trigger, sink, notAnOrdinal)
}

// ParkedID identifies a message that waits for a trigger.
func ParkedID(stream, messageID, trigger string) ID {
	return DeadLetterID(stream, messageID, trigger, "")
}

// deriveID must give the same bytes in every release, or a message that is redelivered after an upgrade would be
// stored twice.
func deriveID(stream, messageID, trigger, sink string, ordinal uint64) ID {
	stem := strings.TrimRight(messageID, "0123456789")
	var counter uint32
	for _, digit := range []byte(messageID[len(stem):]) {
		counter = counter*10 + uint32(digit-'0')
	}

	identity := make([]byte, 0, 256)
	place, _, _ := strings.Cut(stem, "~")
	identity = appendField(appendField(identity, stream), place)
	locality := crc32.ChecksumIEEE(identity)
	identity = appendField(appendField(appendField(identity, messageID[len(place):]), trigger), sink)
	sum := sha256.Sum256(binary.AppendUvarint(identity, ordinal))

	var id ID
	binary.BigEndian.PutUint32(id[0:], locality)
	binary.BigEndian.PutUint32(id[4:], counter)
	copy(id[8:], sum[:])
	return id
}

// appendField puts the length first, so that no two lists of fields give the same bytes.
func appendField(to []byte, field string) []byte {
	return append(binary.AppendUvarint(to, uint64(len(field))), field...)
}

var idEncoding = base32.NewEncoding("0123456789abcdefghijklmnopqrstuv").WithPadding(base32.NoPadding)

// String returns the ID as 32 lower-case letters and digits.
func (id ID) String() string { return idEncoding.EncodeToString(id[:]) }

// MarshalText returns the same text as String.
func (id ID) MarshalText() ([]byte, error) { return idEncoding.AppendEncode(nil, id[:]), nil }

// UnmarshalText reads what MarshalText wrote.
func (id *ID) UnmarshalText(text []byte) error {
	decoded, err := idEncoding.AppendDecode(nil, text)
	if err != nil || len(decoded) != len(id) {
		return fmt.Errorf("%q is not an ID: want 32 characters from 0-9 and a-v", text)
	}
	copy(id[:], decoded)
	return nil
}
