package sqlstore

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/producer"
)

var earliest, latest = time.Time{}, time.Date(9999, 12, 31, 23, 59, 59, 999_999_000, time.UTC)

// Clamp returns the nearest time that both databases and RFC 3339 can hold.
func Clamp(t time.Time) time.Time {
	switch {
	case t.Before(earliest):
		return earliest
	case t.After(latest):
		return latest
	}
	return t
}

type timeColumn time.Time

func (c *timeColumn) Scan(value any) error {
	switch value := value.(type) {
	case time.Time:
		*c = timeColumn(value.UTC())
	case int64:
		*c = timeColumn(time.UnixMicro(value).UTC())
	default:
		return fmt.Errorf("a stored time is a %T", value)
	}
	return nil
}

type idColumn persist.ID

func (c *idColumn) Scan(value any) error {
	id, _ := value.([]byte)
	if len(id) != len(c) {
		return fmt.Errorf("a stored ID has %d bytes, not %d", len(id), len(c))
	}
	copy(c[:], id)
	return nil
}

// encodeHeaders writes each name and value after its length as a signed varint, with -1 for a nil value.
// No headers give nil.
func encodeHeaders(headers []producer.Header) []byte {
	var to []byte
	for _, h := range headers {
		to = append(binary.AppendVarint(to, int64(len(h.Name))), h.Name...)
		if h.Value == nil {
			to = binary.AppendVarint(to, -1)
		} else {
			to = append(binary.AppendVarint(to, int64(len(h.Value))), h.Value...)
		}
	}
	return to
}

type headersColumn []producer.Header

func (c *headersColumn) Scan(value any) error {
	encoded, _ := value.([]byte)
	for rest := bytes.Clone(encoded); len(rest) > 0; {
		var fields [2][]byte
		for i := range fields {
			length, n := binary.Varint(rest)
			if n <= 0 || length > int64(len(rest)-n) {
				return errors.New("stored headers are damaged")
			}
			rest = rest[n:]
			if length >= 0 {
				fields[i], rest = rest[:length:length], rest[length:]
			}
		}
		*c = append(*c, producer.Header{Name: string(fields[0]), Value: fields[1]})
	}
	return nil
}

// A MicrosColumn scans a time column of either database, as microseconds since 1970.
type MicrosColumn int64

// Scan implements [sql.Scanner].
func (c *MicrosColumn) Scan(value any) error {
	var scanned timeColumn
	err := scanned.Scan(value)
	*c = MicrosColumn(time.Time(scanned).UnixMicro())
	return err
}
