package servicebus

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"strings"
)

// The SDK cannot decode AMQP's decimals and characters, which .NET senders use for properties of those types. It closes
// the link on such a message without revealing the lock, so the message could be neither settled nor, in a session,
// left to use up its deliveries. This file therefore replaces each such value as it arrives, with a string of the same
// size that no sender can have written. The message is then rejected like any other that has a defect, and the
// dead-letter queue gets the service's own copy, which is whole.

// The codes of AMQP 1.0 that are needed to find the values.
const (
	codeDescribed  = 0x00
	codeTrue       = 0x41
	codeBoolean    = 0x56
	codeChar       = 0x73
	codeDecimal32  = 0x74
	codeDecimal64  = 0x84
	codeDecimal128 = 0x94
	codeString8    = 0xa1

	frameTransfer = 0x14
	frameDetach   = 0x16
	frameEnd      = 0x17

	frameHeaderBytes = 8
	// maxFrameBytes is far above what the SDK agrees to receive.
	maxFrameBytes = 16 << 20
	// placeholderByte fills a replacement. It occurs in no UTF-8.
	placeholderByte = 0xff
)

// isPlaceholder reports whether a string stands for a value that the SDK cannot decode.
func isPlaceholder(text string) bool {
	return text != "" && strings.Count(text, "\xff") == len(text)
}

// A decodableConn is a connection to the service on which the SDK can decode every message.
type decodableConn struct {
	net.Conn
	source *bufio.Reader
	// frame is the last frame that was read, and unread what the SDK has yet to take of it.
	frame, unread []byte
	// partial holds the messages that continue in a later frame.
	partial map[linkID]*valueScanner
}

type linkID struct {
	channel uint16
	handle  uint64
}

func newDecodableConn(conn net.Conn) *decodableConn {
	return &decodableConn{Conn: conn, source: bufio.NewReaderSize(conn, 64<<10), partial: map[linkID]*valueScanner{}}
}

func (c *decodableConn) Read(into []byte) (int, error) {
	if len(c.unread) == 0 {
		if err := c.readFrame(); err != nil {
			return 0, err
		}
		c.unread = c.frame
	}
	n := copy(into, c.unread)
	c.unread = c.unread[n:]
	return n, nil
}

func (c *decodableConn) readFrame() error {
	header, err := c.source.Peek(frameHeaderBytes)
	if err != nil {
		return err
	}
	size, isProtocolHeader := int(binary.BigEndian.Uint32(header)), bytes.HasPrefix(header, []byte("AMQP"))
	if isProtocolHeader {
		size = frameHeaderBytes
	}
	if size < frameHeaderBytes || size > maxFrameBytes {
		return fmt.Errorf("the server sent %q, which does not begin an AMQP frame", header)
	}
	c.frame = append(c.frame[:0], make([]byte, size)...)
	if _, err := io.ReadFull(c.source, c.frame); err != nil {
		return err
	}
	if bodyStart := 4 * int(c.frame[4]); !isProtocolHeader && bodyStart < size {
		c.inspect(binary.BigEndian.Uint16(c.frame[6:]), c.frame[bodyStart:])
	}
	return nil
}

// inspect replaces values in the body of a frame. One that is malformed is left for the SDK to refuse.
func (c *decodableConn) inspect(channel uint16, body []byte) {
	descriptor, rest := cutValue(bytes.TrimPrefix(body, []byte{codeDescribed}))
	list, payload := cutValue(rest)
	handle, fields := cutValue(listItems(list))
	link := linkID{channel, unsigned(handle)}

	switch unsigned(descriptor) {
	case frameTransfer:
		scanner := c.partial[link]
		if scanner == nil {
			scanner = new(valueScanner)
		}
		scanner.replaceUndecodable(payload)
		delete(c.partial, link)
		if transferContinues(fields) {
			c.partial[link] = scanner
		}
	case frameDetach:
		delete(c.partial, link)
	case frameEnd:
		for link := range c.partial {
			if link.channel == channel {
				delete(c.partial, link)
			}
		}
	}
}

// transferContinues takes the fields that follow a transfer's handle.
func transferContinues(fields []byte) bool {
	const more, aborted = 5, 9 // by their place in the list
	var isSet [aborted + 1]bool
	for place := 1; place < len(isSet) && len(fields) > 0; place++ {
		var field []byte
		field, fields = cutValue(fields)
		isSet[place] = bytes.Equal(field, []byte{codeTrue}) || bytes.Equal(field, []byte{codeBoolean, 1})
	}
	return isSet[more] && !isSet[aborted]
}
