package sqlite

import (
	"bytes"
	"context"
	"database/sql"
	"encoding/binary"
	"errors"
	"io"
	"os"
)

// The sizes of the headers in SQLite's write-ahead log. Each frame is a header and a page.
const (
	logHeaderBytes   = 32
	frameHeaderBytes = 24
)

// A logPosition is how far the write-ahead log has been written, and copied to the database.
type logPosition struct {
	// header is new each time that SQLite starts the log again from its first frame.
	header         [logHeaderBytes]byte
	frames, copied int64
}

// A writeAheadLog finds out whether the log's file still holds what was committed to it. SQLite would not notice a
// truncation until it next read those frames, and would go on committing after the hole.
type writeAheadLog struct {
	// file is safe to open and close, as SQLite has no locks on the log.
	file *os.File
	conn *sql.Conn

	at logPosition
	// lastFrame is the frame that ended the log at the last check. It stays the same for as long as the header does.
	lastFrame, buffer []byte
}

var errLogDamaged = errors.New("the log has been truncated or overwritten")

// check moves on to the log's present position. It returns errLogDamaged if committed frames are missing.
func (l *writeAheadLog) check(ctx context.Context) error {
	header := l.header()
	err := l.read(ctx)
	if l.header() == header {
		return err
	}
	// Another process has emptied the log or started it again between two of the reads, so they may describe different
	// logs. The next check starts afresh, and still finds a log that stays too short.
	l.at.header = [logHeaderBytes]byte{}
	if errors.Is(err, errLogDamaged) {
		return nil
	}
	return err
}

// header returns zeros for a log that has none.
func (l *writeAheadLog) header() (header [logHeaderBytes]byte) {
	_ = l.readAt(header[:], 0) // A failure that matters comes again in read.
	return header
}

func (l *writeAheadLog) read(ctx context.Context) error {
	var now logPosition
	var busy bool
	// The query takes no time, and a cancelled one would cost the connection.
	row := l.conn.QueryRowContext(context.WithoutCancel(ctx), `PRAGMA wal_checkpoint(NOOP)`)
	if err := row.Scan(&busy, &now.frames, &now.copied); err != nil || busy {
		return err
	}
	if now.frames == 0 {
		l.at = now
		return nil
	}
	if err := l.readAt(now.header[:], 0); err != nil {
		return err
	}
	const magic = 0x377f0682 // its last bit gives the byte order of the checksums
	if binary.BigEndian.Uint32(now.header[:])&^1 != magic {
		return errLogDamaged
	}
	if now.header == l.at.header {
		if err := l.readFrame(l.at); err != nil {
			return err
		}
		if !bytes.Equal(l.buffer, l.lastFrame) {
			return errLogDamaged
		}
	}
	if now.header != l.at.header || now.frames != l.at.frames {
		if err := l.readFrame(now); err != nil {
			return err
		}
		l.lastFrame, l.buffer = l.buffer, l.lastFrame
	}
	l.at = now
	return nil
}

// readFrame reads the last frame of a position into the buffer.
func (l *writeAheadLog) readFrame(at logPosition) error {
	const largestPage = 65536
	size := frameHeaderBytes + int64(min(binary.BigEndian.Uint32(at.header[8:]), largestPage))
	if int64(len(l.buffer)) != size {
		l.buffer = make([]byte, size)
	}
	return l.readAt(l.buffer, logHeaderBytes+(at.frames-1)*size)
}

func (l *writeAheadLog) readAt(into []byte, offset int64) error {
	_, err := l.file.ReadAt(into, offset)
	if errors.Is(err, io.EOF) {
		return errLogDamaged
	}
	return err
}

// checkpoint copies the log to the database. mode is one of SQLite's. If it fails, the log still has everything.
func (l *writeAheadLog) checkpoint(ctx context.Context, mode string) {
	_, _ = l.conn.ExecContext(context.WithoutCancel(ctx), `PRAGMA wal_checkpoint(`+mode+`)`)
}
