package redisstream

import (
	"cmp"
	"encoding/binary"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/triggerd/triggerd/producer"
)

// An entryID is the two numbers of an ID such as 1767323045678-0.
type entryID struct{ ms, seq uint64 }

// never comes after every entry.
var never = entryID{math.MaxUint64, math.MaxUint64}

// firstClockMS is in 2001. An ID below it was chosen by its publisher, and may be chosen again in another stream.
const firstClockMS = 1e12

func parseID(text string) (entryID, error) {
	before, after, _ := strings.Cut(text, "-")
	ms, msErr := strconv.ParseUint(before, 10, 64)
	seq, seqErr := strconv.ParseUint(after, 10, 64)
	if msErr != nil || seqErr != nil {
		return entryID{}, fmt.Errorf("the server sent %.40q for an entry ID", text)
	}
	return entryID{ms, seq}, nil
}

func (id entryID) String() string { return fmt.Sprintf("%d-%d", id.ms, id.seq) }

func (id entryID) compare(other entryID) int {
	return cmp.Or(cmp.Compare(id.ms, other.ms), cmp.Compare(id.seq, other.seq))
}

func (id entryID) before(other entryID) bool { return id.compare(other) < 0 }

// A delivery is an entry that was read, or the report of a loss. It is its messages' payload.
type delivery struct {
	messageID string
	// name is the entry's ID as the server spells it, or else the notice that stands for a loss.
	name string
	// id is zero for a notice.
	id entryID
	// epoch is empty unless the publisher chose the ID.
	epoch  string
	fields []producer.Header
	size   int
	lost   error
	read   time.Time

	// The heldEntries guard the rest.
	place int // among those held
	// superseded is set once a later delivery has the same name, as after the stream is recreated. The entry that has
	// the ID now is not this one's to acknowledge.
	superseded bool
	renewed    time.Time
	failures   int
	due        time.Time
	// A reject's reason is kept while its dead letter is still to be written.
	reason   string
	rejected bool
}

// identify sets the message ID. The milliseconds come last, which keeps neighbours together in a store's index.
func (d *delivery) identify(stream string, digest uint64) {
	var sum [8]byte
	binary.BigEndian.PutUint64(sum[:], digest)
	id := append(make([]byte, 0, 128), stream...)
	if d.epoch != "" {
		id = append(append(id, '#'), d.epoch...)
	}
	id = hex.AppendEncode(append(id, '~'), sum[:])
	id = strconv.AppendUint(append(id, '/'), d.id.seq, 10)
	d.messageID = string(strconv.AppendUint(append(id, '@'), d.id.ms, 10))
}

func (d *delivery) fill(m *producer.Message, config *Config) {
	m.ID, m.Lane, m.Payload, m.Time, m.Headers, m.Defect = d.messageID, config.Stream, d, d.read, d.fields, d.lost
	m.Topic = config.Stream
	if d.id.ms >= firstClockMS && d.id.ms <= uint64(d.read.UnixMilli()) {
		m.Time = time.UnixMilli(int64(d.id.ms))
	}
	if config.KeyField != "" {
		m.Key, _ = m.Header(config.KeyField)
	}
	if d.lost != nil {
		return
	}
	if config.BodyField == "" {
		m.Body, m.Defect = d.object()
		return
	}
	var found bool
	m.Body, found = m.Header(config.BodyField)
	if !found {
		m.Defect = fmt.Errorf("entry %s has no field %q, which should hold the body", d.name, config.BodyField)
	}
	m.Headers = make([]producer.Header, 0, len(d.fields)-1)
	for _, field := range d.fields {
		if field.Name != config.BodyField {
			m.Headers = append(m.Headers, field)
		}
	}
}

// object returns the fields as a JSON object of strings.
func (d *delivery) object() ([]byte, error) {
	object := append(make([]byte, 0, d.size+6*len(d.fields)+1), '{')
	for i, field := range d.fields {
		if !utf8.ValidString(field.Name) || !utf8.Valid(field.Value) {
			return nil, fmt.Errorf("field %.100q of entry %s is not UTF-8, so the fields cannot be a JSON object; "+
				"name a body field", field.Name, d.name)
		}
		if i > 0 {
			object = append(object, ',')
		}
		object = appendQuoted(append(appendQuoted(object, field.Name), ':'), field.Value)
	}
	return append(object, '}'), nil
}

func appendQuoted[Text string | []byte](to []byte, text Text) []byte {
	for i := range len(text) {
		if c := text[i]; c < ' ' || c == '"' || c == '\\' {
			quoted, _ := json.Marshal(string(text)) // a string cannot fail
			return append(to, quoted...)
		}
	}
	return append(append(append(to, '"'), text...), '"')
}
