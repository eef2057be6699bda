package servicebus

import (
	"bytes"
	"encoding/binary"
	"io"
	"net"
	"slices"
	"testing"
)

// transfer returns a frame with part of a message for a link.
func transfer(handle byte, more bool, part []byte) []byte {
	continues := map[bool]byte{false: 0x42, true: codeTrue}[more]
	performative := []byte{0, 0x53, frameTransfer, 0xc0, 8, 6, 0x52, handle, 0x40, 0x40, 0x40, 0x40, continues}
	body := slices.Concat(performative, part)
	return slices.Concat(binary.BigEndian.AppendUint32(nil, uint32(8+len(body))), []byte{2, 0, 0, 1}, body)
}

type replayConn struct {
	net.Conn
	io.Reader
}

func (c replayConn) Read(into []byte) (int, error) { return c.Reader.Read(into) }

func throughTheFilter(wire []byte) ([]byte, error) {
	return io.ReadAll(newDecodableConn(replayConn{Reader: bytes.NewReader(wire)}))
}

func TestUndecodableValuesAreReplacedWhereverAMessageIsSplit(t *testing.T) {
	message := func(char, decimal []byte) []byte {
		return slices.Concat(
			[]byte{0, 0x53, 0x74, 0xc1, 29, 4, 0xa1, 1, 'c'}, char, []byte{0xa1, 1, 'd'}, decimal,
			[]byte{0, 0x53, 0x75, 0xb0, 0, 0, 0, 3, codeChar, codeDecimal128, 0}) // Data that looks like codes stays.
	}
	sent := message([]byte{codeChar, 0, 0, 0, 'x'}, append([]byte{codeDecimal128}, make([]byte, 16)...))
	want := message([]byte("\xa1\x03\xff\xff\xff"), append([]byte{codeString8, 15}, bytes.Repeat([]byte{0xff}, 15)...))
	for cut := range sent {
		wire := func(m []byte) []byte {
			return slices.Concat([]byte("AMQP\x00\x01\x00\x00"),
				transfer(1, true, m[:cut]), transfer(2, false, m), transfer(1, false, m[cut:]))
		}
		if got, err := throughTheFilter(wire(sent)); err != nil || !bytes.Equal(got, wire(want)) {
			t.Fatalf("split after %d bytes, it gave %x and %v", cut, got, err)
		}
	}
}

func FuzzFrames(f *testing.F) {
	f.Add(transfer(1, true, []byte{0xc1, 9, 2, codeChar, 0}))
	f.Fuzz(func(t *testing.T, wire []byte) {
		if got, _ := throughTheFilter(wire); len(got) > len(wire) {
			t.Errorf("%d bytes became %d", len(wire), len(got))
		}
	})
}
