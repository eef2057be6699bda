package file

import (
	"context"
	"fmt"
	"hash/crc32"

	"github.com/triggerd/triggerd/producer/internal/checkpoint"
)

// A position is a place in a file, described by content and not by offset. So it is found again in a copy with other
// line endings, and never in a file that holds something else.
type position struct {
	// Generation counts from 1, and rises whenever reading starts over in a file with other content.
	Generation int64  `json:"generation"`
	File       fileID `json:"file"`
	// Offset and Modified are hints, which may be zero: the bytes that had been read, and the file's time when it
	// was begun or last seen at the path, in nanoseconds since 1970. They tell whether a file has grown, and which
	// files came after it.
	Offset   int64 `json:"offset,omitempty"`
	Modified int64 `json:"modified,omitempty"`
	// Lines counts the lines taken, less blank ones. The remaining fields describe the last of them.
	Lines int64 `json:"lines"`
	mark
}

// savedPositions is what is stored: the position in the present generation, and in those that were left most recently.
type savedPositions struct {
	position
	Earlier []position `json:"earlier,omitempty"`
	// Table has the positions of a stream with a glob.
	Table *fileTable `json:"table,omitempty"`
	// Awaited is set if the stream was to start at [Latest], and its path was missing.
	Awaited bool `json:"awaited,omitempty"`
}

func (c *savedPositions) isNew() bool { return c.Generation == 0 && c.Table == nil && !c.Awaited }

// pass moves the position of a record's generation to the record's end.
func (c *savedPositions) pass(r *record) {
	end := &r.end
	if r.origin != nil {
		c.Table.pass(end)
		return
	}
	if end.Generation == c.Generation {
		c.position = *end
		return
	}
	for i := range c.Earlier {
		if c.Earlier[i].Generation == end.Generation {
			c.Earlier[i] = *end
		}
	}
}

// begin starts a generation.
func (c *savedPositions) begin(start position) {
	if c.Generation > 0 {
		c.Earlier = append(c.Earlier, c.position)
	}
	for i := range c.Earlier {
		c.Earlier[i].forgetFile(start.File)
	}
	c.position, c.Earlier = start, c.Earlier[max(0, len(c.Earlier)-maxEarlier):]
}

// forgetFile keeps an earlier generation from being looked for in a file that now holds a later one.
func (p *position) forgetFile(reused fileID) {
	if p.File == reused {
		p.File = 0
	}
}

// A mark pins down a line and all that came before it.
type mark struct {
	Before checksum `json:"before"`
	Sum    checksum `json:"sum"`
	Length int64    `json:"length"`
	// Open is set if the line had no newline yet, and so may have grown since.
	Open bool `json:"open"`
}

// A fileID is what a file keeps when it is renamed, such as its inode. It may be reused once the file is deleted.
type fileID uint64

// A checksum is two CRC-32s side by side, which processors compute at the speed of memory. It is part of message IDs
// and of checkpoints, and never changes.
type checksum uint64

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func (c checksum) add(text []byte) checksum {
	return checksum(crc32.Update(uint32(c>>32), castagnoli, text))<<32 |
		checksum(crc32.Update(uint32(c), crc32.IEEETable, text))
}

// loadPosition returns the stored checkpoint, or one of generation zero if there is none.
func loadPosition(ctx context.Context, config Config) (at savedPositions, err error) {
	if config.Checkpoints == nil {
		return at, nil
	}
	if _, err := checkpoint.Load(ctx, config.Checkpoints, config.Name, &at); err != nil {
		return at, fmt.Errorf("load the position in %s: %w", config.Path, err)
	}
	return at, nil
}

func savePosition(ctx context.Context, config Config, at savedPositions) error {
	if config.Checkpoints == nil {
		return nil
	}
	if err := checkpoint.Save(ctx, config.Checkpoints, config.Name, at); err != nil {
		return fmt.Errorf("save the position in %s: %w", config.Path, err)
	}
	return nil
}
