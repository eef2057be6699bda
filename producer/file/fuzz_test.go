package file_test

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/google/go-cmp/cmp"
	"golang.org/x/text/encoding/unicode"

	"github.com/triggerd/triggerd/producer/file"
)

type delivery struct{ ID, Body, Defect string }

func (d delivery) line() string { return d.ID[strings.IndexByte(d.ID, ':'):] }

// readInPieces appends content by the lengths in cuts, and then the rest. It reads after each piece, and restarts after
// those whose length has its top bit set. The refusal is the error that ended the stream, if one did.
func readInPieces(r *rig, content, cuts []byte) (all []delivery, refusal string) {
	refuses := func(err error) bool {
		if err != nil && !errors.Is(err, context.DeadlineExceeded) {
			refusal = strings.ReplaceAll(err.Error(), r.config.Path, "")
		}
		return refusal != ""
	}
	read := func(quiet time.Duration) {
		for {
			ctx, cancel := context.WithTimeout(r.Context(), quiet)
			messages, err := r.source.Poll(ctx)
			cancel()
			if refuses(err) || len(messages) == 0 {
				return
			}
			for _, m := range messages {
				all = append(all, delivery{m.ID, string(m.Body), fmt.Sprint(m.Defect)})
			}
			r.settle(acked, messages...)
		}
	}
	r.write("", "")
	r.start()
	for _, cut := range cuts {
		length := min(int(cut&0x7f), len(content))
		r.append("", string(content[:length]))
		content = content[length:]
		if cut&0x80 != 0 {
			r.stop()
			opened, err := file.Opener(r.config)(r.Context())
			if refuses(err) {
				return all, refusal
			}
			r.source = opened.(source)
		}
		read(time.Microsecond)
		if refusal != "" {
			return all, refusal
		}
	}
	r.append("", string(content))
	read(5 * time.Second)
	return all, refusal
}

// withoutEarlyLines drops the lines for which it matters when they were read: an object with no newline yet is
// delivered at once, and whatever is then added to its line comes apart from it.
func withoutEarlyLines(whole, pieces []delivery) (_, _ []delivery) {
	first, early := map[string]delivery{}, map[string]bool{}
	for _, d := range pieces {
		if _, seen := first[d.line()]; !seen {
			first[d.line()] = d
		}
	}
	for _, d := range whole {
		start := first[d.line()].Body
		isObject := strings.HasPrefix(strings.TrimSpace(start), "{") && json.Valid([]byte(strings.TrimSpace(start)))
		early[d.line()] = isObject && len(start) < len(d.Body) && strings.HasPrefix(d.Body, start)
	}
	keep := func(all []delivery) (kept []delivery) {
		for _, d := range all {
			if !early[d.line()] {
				kept = append(kept, d)
			}
		}
		return kept
	}
	return keep(whole), keep(pieces)
}

func FuzzAppendsReadLikeTheWholeFile(f *testing.F) {
	seeds := []string{
		utf16(unicode.LittleEndian, unicode.IgnoreBOM, lines(a, b)), utf16(unicode.BigEndian, unicode.IgnoreBOM, lines(a, b)),
		"\x00\x00\x00" + lines(a), "\n[\n  {}\n]\n", "{\n  \"n\": 1\n}\n", a + "\r" + b + "\r", "\x1f\x8b\x08\x00\n",
		"\xff\xfe\x00\x00{\x00\x00\x00", "\xff\xfe=\xd8\n\x00a\x00", lines(a+" "+b, strings.Repeat("long ", 300), "caf\xe9"),
	}
	for _, content := range spellings {
		seeds = append(seeds, content)
	}
	for _, content := range seeds {
		f.Add([]byte(content), []byte{1, 1, 1, 1, 0x81, 1, 1, 1, 40, 0x80 | 40}, uint8(0))
		f.Add([]byte(content), []byte{2, 0x85, 30, 30, 127}, uint8(20))
	}
	f.Fuzz(func(t *testing.T, content, cuts []byte, limit uint8) {
		synctest.Test(t, func(t *testing.T) {
			read := func(cuts []byte) ([]delivery, string) {
				r := newRig(t)
				r.config.MaxLineBytes, r.config.PollInterval = int(limit), time.Second
				return readInPieces(r, content, cuts)
			}
			whole, wantRefusal := read(nil)
			pieces, refusal := read(cuts[:min(len(cuts), 32)])
			if (refusal == "") != (wantRefusal == "") {
				t.Fatalf("the refusal is %q in pieces, and %q whole", refusal, wantRefusal)
			}
			whole, pieces = withoutEarlyLines(whole, pieces)
			if diff := cmp.Diff(whole, pieces); diff != "" && refusal == "" {
				t.Fatalf("messages (-whole +pieces):\n%s", diff)
			}
		})
	})
}
