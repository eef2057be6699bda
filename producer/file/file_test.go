package file_test

import (
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"math/rand/v2"
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

	"golang.org/x/text/encoding/unicode"

	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/file"
)

const a, b, c, d = `{"n":"a"}`, `{"n":"b é😀"}`, `{"n":"c"}`, `{"n":"d"}`

func lines(all ...string) string { return strings.Join(all, "\n") + "\n" }

func crlf(s string) string { return strings.ReplaceAll(s, "\n", "\r\n") }

func utf16(order unicode.Endianness, bom unicode.BOMPolicy, s string) string {
	encoded, _ := unicode.UTF16(order, bom).NewEncoder().String(s)
	return encoded
}

var spellings = map[string]string{
	"clean":            lines(a, b, c),
	"BOM":              "\uFEFF" + lines(a, b, c),
	"joined BOMs":      "\uFEFF" + lines(a, "\uFEFF"+b, c),
	"CRLF":             crlf(lines(a, b, c)),
	"blank lines":      lines("", a, " \t", "\r", b, c, ""),
	"no final newline": lines(a, b) + c,
	"UTF-16LE":         utf16(unicode.LittleEndian, unicode.UseBOM, crlf(lines(a, b, c))),
	"UTF-16BE":         utf16(unicode.BigEndian, unicode.UseBOM, lines(a, b)+c),
}

func TestSpellings(t *testing.T) {
	for name, content := range spellings {
		run(t, name, func(r *rig) {
			r.write("", content)
			r.start()
			r.expect(a, b, c)
			r.start()
			r.expect()
		})
		run(t, name+" a byte at a time", func(r *rig) {
			r.write("", "")
			r.start()
			var got []*producer.Message
			for i := range len(content) {
				r.append("", content[i:i+1])
				got = append(got, r.take(time.Millisecond)...)
				if i%3 == 0 {
					r.start()
				}
			}
			r.same(got, a, b, c)
		})
	}
}

func TestIDs(t *testing.T) {
	run(t, "are fixed, and show the line", func(r *rig) {
		r.write("", lines(a, "", a))
		r.start()
		got := r.expect(a, a)
		if got[0].ID != "1~38f130068d597e3d:1" || !regexp.MustCompile(`^1~[0-9a-f]{16}:3$`).MatchString(got[1].ID) {
			r.Fatalf("IDs are %s and %s", got[0].ID, got[1].ID)
		}
	})
	run(t, "outlast a restart and a rotation", func(r *rig) {
		r.write("", lines(a, b))
		r.start()
		before := r.poll(time.Second)
		r.stop()
		r.rename("", ".1")
		r.write("", lines(a))
		r.start()
		after := r.expect(a, b, a)
		if before[0].ID != after[0].ID || before[1].ID != after[1].ID {
			r.Fatalf("%s came back as %s", before[1].ID, after[1].ID)
		}
	})
	run(t, "differ when uncommitted lines are rewritten", func(r *rig) {
		r.write("", lines(a, b))
		r.start()
		r.settle(acked, r.poll(time.Second)[0])
		r.stop()
		r.write("", lines(a, c))
		r.start()
		r.expect(c) // the rig fails if c has b's ID
	})
}

func TestLastLine(t *testing.T) {
	run(t, "half of an object is held", func(r *rig) {
		r.write("", lines(a)+b[:7])
		r.age("", time.Hour)
		r.start()
		r.expect(a)
		r.start()
		r.expect()
		r.append("", lines(b[7:], c))
		r.expect(b, c)
	})
	run(t, "an object appended with no newline between is its own message", func(r *rig) {
		r.write("", a)
		r.start()
		r.expect(a)
		r.append("", b)
		r.start()
		r.expect(b)
		r.append("", lines(c, d))
		r.expect(c, d)
	})
	run(t, "text waits until it stops changing, and comes again whole", func(r *rig) {
		r.write("", "[info] beg")
		r.start()
		if r.poll(2*time.Second) != nil || r.backlog().CaughtUp {
			r.Fatal("did not wait")
		}
		r.append("", "inning")
		r.expect("[info] beginning")
		r.append("", lines(" and end"))
		r.expect("[info] beginning and end")
	})
	run(t, "old text does not wait", func(r *rig) {
		r.write("", "done")
		r.age("", time.Minute)
		r.start()
		r.same(r.poll(time.Millisecond), "done")
	})
	run(t, "half of an object is given up with its file", func(r *rig) {
		r.write("", b[:7])
		r.start()
		r.expect()
		r.rename("", ".1")
		r.write("", lines(c)+d[:3])
		r.expect(b[:7], c)
		r.write("", lines(a))
		r.expect(d[:3], a)
	})
}

func TestLongLines(t *testing.T) {
	const limit = 1 << 20
	fits, over, huge := strings.Repeat("x", limit), strings.Repeat("y", limit+1), strings.Repeat("z", 3*limit)
	run(t, "become defects", func(r *rig) {
		r.config.MaxLineBytes = limit
		r.write("", crlf("\uFEFF"+lines(fits, over, huge, a)))
		r.start()
		for i, m := range r.expect(fits, over[:1024], huge[:1024], a) {
			want := fmt.Sprintf("line %d is longer than the limit of 1 MiB", i+1)
			if defective := i == 1 || i == 2; defective != strings.Contains(fmt.Sprint(m.Defect), want) {
				r.Errorf("line %d has the defect %v", i+1, m.Defect)
			}
		}
		r.config.MaxLineBytes = 0 // the position does not depend on the limit
		r.start()
		r.expect()
	})
	run(t, "are one defect however they grow", func(r *rig) {
		r.config.MaxLineBytes = 2000
		r.write("", huge[:5000])
		r.start()
		r.expect(huge[:1024])
		r.append("", huge[:5000])
		r.expect()
		r.start()
		r.append("", lines(huge[:5000], a))
		r.expect(a)
	})
}

func TestALineInALegacyCodePage(t *testing.T) {
	const advice = ", and may be in a legacy code page such as Windows-1252; save the file as UTF-8"
	bodies := []string{"café \uFFFD", "\uFFFDcaf\xe9 noir", "\x80", a}
	for required, want := range map[bool][]string{
		true:  {"<nil>", "line 3 is not UTF-8 at byte 7 (0xe9)" + advice, "line 4 is not UTF-8 at byte 1 (0x80)" + advice},
		false: {"<nil>", "<nil>", "<nil>"},
	} {
		run(t, fmt.Sprint("RequireUTF8=", required), func(r *rig) {
			r.config.RequireUTF8 = required
			r.write("", "\n"+lines(bodies...))
			r.start()
			for i, m := range r.expect(bodies...)[:len(want)] {
				if got := fmt.Sprint(m.Defect); got != want[i] {
					r.Errorf("%q has the defect %s, want %s", m.Body, got, want[i])
				}
			}
		})
	}
}

func TestAnArrayOnOneLineIsOneMessageWithAWarning(t *testing.T) {
	for content, warnings := range map[string]int{"[" + a + "," + b + "]": 1, a: 0} {
		run(t, content, func(r *rig) {
			var log strings.Builder
			r.config.Logger = slog.New(slog.NewTextHandler(&log, nil))
			r.write("", lines(content, content))
			r.start()
			r.expect(content, content)
			if strings.Count(log.String(), "the first line is a JSON array") != warnings {
				r.Errorf("logged %q", &log)
			}
		})
	}
}

func TestUnreadableFiles(t *testing.T) {
	for content, cause := range map[string]string{
		"[\n  {\"n\": 1}\n]\n":     "pretty-printed JSON array",
		"\uFEFF[{\r\n \"n\": 1}]":  "pretty-printed JSON array",
		"[{\"n\":1},\n{\"n\":2}]":  "pretty-printed JSON array",
		"{\n  \"n\": 1\n}\n":       "pretty-printed JSON array or object",
		"\x1f\x8b\x08\x00":         "compressed",
		"{\x00\x00\x00}":           "UTF-32",
		"{\"n\":1}\r{\"n\":2}\r":   "carriage return alone",
		"\xff\xfe\x00\x00{\x00...": "UTF-32",
	} {
		run(t, cause, func(r *rig) {
			r.write("", "")
			r.start()
			r.write("", content)
			_, pollErr := r.source.Poll(r.Context())
			_, openErr := file.Opener(r.config)(r.Context())
			for _, err := range []error{pollErr, openErr} {
				if err == nil || !strings.Contains(err.Error(), cause) || !strings.Contains(err.Error(), r.config.Path) {
					r.Errorf("got %v, want the path and %q", err, cause)
				}
			}
		})
	}
	run(t, "missing", func(r *rig) {
		_, err := file.Opener(r.config)(r.Context())
		if !errors.Is(err, fs.ErrNotExist) || !strings.Contains(err.Error(), r.config.Path) {
			r.Errorf("got %v", err)
		}
		r.must(os.Mkdir(r.config.Path, 0o700))
		if _, err := file.Opener(r.config)(r.Context()); err == nil || !strings.Contains(err.Error(), "folder") {
			r.Errorf("got %v", err)
		}
	})
}

func TestAdvance(t *testing.T) {
	run(t, "a failure bars later commits until it is redelivered", func(r *rig) {
		r.write("", lines(a, b, c))
		r.start()
		first := r.poll(time.Second)
		r.settle(acked, first[0])
		r.settle(failed, first[1])
		second := r.poll(time.Second)
		r.same(second, b, c)
		r.settle(acked, first[2])
		if backlog := r.backlog(); backlog != (producer.Backlog{Messages: 2}) || second[0].ID != first[1].ID {
			r.Fatalf("backlog %+v; %s came back as %s", backlog, first[1].ID, second[0].ID)
		}
		r.start()
		r.expect(b, c)
	})
	run(t, "redelivery backs off, and outlasts truncation", func(r *rig) {
		r.write("", lines(a))
		r.start()
		messages, began := r.poll(time.Second), time.Now()
		r.write("", lines(b))
		for range 8 {
			r.settle(producer.Outcome{}, messages...)
			messages = r.poll(time.Minute)
			r.same(messages, a)
		}
		if waited := time.Since(began); waited < 15*time.Second {
			r.Fatalf("eight redeliveries took only %s", waited)
		}
		r.settle(acked, messages...)
		r.expect(b)
	})
	for policy, again := range map[producer.Policy][]string{producer.FailureFirst: {b}, producer.RejectFirst: nil} {
		run(t, fmt.Sprint("policy ", policy), func(r *rig) {
			r.config.Policy = policy
			r.write("", lines(a, b))
			r.start()
			messages := r.poll(time.Second)
			r.settle(producer.Outcome{Rejected: 1}, messages[0])
			r.settle(producer.Outcome{Rejected: 1, Failed: 1}, messages[1])
			r.expect(again...)
		})
	}
	run(t, "a store that is away is waited out", func(r *rig) {
		r.write("", lines(a))
		r.start()
		messages := r.poll(time.Second)
		r.store.err = errors.New("away")
		r.settle(acked, messages...)
		r.append("", lines(b))
		if backlog, err := r.source.Backlog(r.Context()); backlog.CaughtUp || !errors.Is(err, r.store.err) {
			r.Fatalf("backlog %+v, %v", backlog, err)
		}
		r.same(r.poll(time.Minute))
		r.store.err = nil
		r.expect(b)
	})
	run(t, "a file that keeps growing is caught up with", func(r *rig) {
		r.write("", strings.Repeat(lines(a), 5000))
		r.start()
		first := r.poll(time.Second)
		if backlog := r.backlog(); backlog != (producer.Backlog{Messages: 5000}) {
			r.Fatalf("backlog %+v", backlog)
		}
		r.settle(acked, first...)
		r.settle(acked, r.poll(time.Second)...)
		r.append("", lines(b))
		r.same(r.poll(time.Second), b)
		if backlog := r.backlog(); backlog != (producer.Backlog{Messages: 1, CaughtUp: true}) {
			r.Fatalf("backlog %+v", backlog)
		}
	})
}

// TestChanges makes each change to a file whose lines a and b were committed, with the source running and without.
func TestChanges(t *testing.T) {
	for name, change := range map[string]struct {
		make func(*rig)
		want []string
	}{
		"append":   {func(r *rig) { r.append("", lines(c)) }, []string{c}},
		"truncate": {func(r *rig) { r.write("", "") }, nil},
		"truncate and regrow further": {
			func(r *rig) { r.write("", lines(c, d, a, b)) }, []string{c, d, a, b}},
		"rewrite at the same length": {func(r *rig) { r.write("", lines(c, b)) }, []string{c, b}},
		"lengthen a finished line":   {func(r *rig) { r.write("", lines(a, b+"x")) }, []string{a, b + "x"}},
		"truncate under a writer that keeps its offset": {
			func(r *rig) { r.write("", strings.Repeat("\x00", 300_000)+lines(c)) }, []string{c}},
		"rename": {
			func(r *rig) { r.append("", lines(c)); r.rename("", ".1"); r.write("", lines(d)) }, []string{c, d}},
		"rename to any name": {
			func(r *rig) { r.append("", lines(c)); r.rename("", ".old"); r.write("", lines(d)) }, []string{c, d}},
		"rename, and the same lines again": {
			func(r *rig) { r.rename("", "-20260102"); r.write("", lines(a, b)) }, []string{a, b}},
		"rename three times": {func(r *rig) {
			r.write(".4", lines("ancient"))
			r.rename("", ".3")
			r.write(".2", lines(c))
			r.write(".1", lines(a))
			r.write(".1.gz", "\x1f\x8b\x08")
			r.write("", lines(d))
			for n := 1; n <= 4; n++ {
				r.age(fmt.Sprint(".", n), time.Duration(n)*time.Hour)
			}
		}, []string{c, a, d}},
		"copy and truncate": {
			func(r *rig) { r.write(".1", lines(a, b, c)); r.write("", lines(d)) }, []string{c, d}},
		"save by rename, with a backup": {
			func(r *rig) { r.rename("", "~"); r.write("", lines(a, b, c)) }, []string{c}},
		"check out with other line endings": {
			func(r *rig) { r.must(os.Remove(r.config.Path)); r.write("", crlf(lines(a, b))) }, nil},
		"save in place as UTF-16": {
			func(r *rig) { r.write("", utf16(unicode.LittleEndian, unicode.UseBOM, lines(a, b, c))) }, []string{c}},
		"replace": {func(r *rig) { r.write(".new", lines(c)); r.rename(".new", "") }, []string{c}},
	} {
		for _, running := range []bool{true, false} {
			run(t, fmt.Sprint(name, "/running=", running), func(r *rig) {
				r.write("", lines(a, b))
				r.start()
				r.expect(a, b)
				if !running {
					r.stop()
				}
				change.make(r)
				if !running {
					r.start()
				}
				r.expect(change.want...)
				r.start()
				r.expect()
				r.append("", inEncodingOf(r, lines(a)))
				r.expect(a)
			})
		}
	}
}

func inEncodingOf(r *rig, text string) string {
	if content, _ := os.ReadFile(r.config.Path); strings.HasPrefix(string(content), "\xff\xfe") {
		return utf16(unicode.LittleEndian, unicode.IgnoreBOM, text)
	}
	return text
}

func TestChangesInProgress(t *testing.T) {
	prepare := func(r *rig) {
		r.write("", lines(a))
		r.start()
		r.expect(a)
	}
	run(t, "a slow save repeats nothing", func(r *rig) {
		prepare(r)
		r.write("~", lines(a))
		r.write("", "")
		r.same(r.take(600 * time.Millisecond))
		r.write("", lines(a, b))
		r.expect(b)
	})
	run(t, "a file that stayed empty starts afresh", func(r *rig) {
		prepare(r)
		r.write("", "")
		r.expect()
		r.stop()
		r.write("", lines(a))
		r.start()
		r.expect(a)
	})
	run(t, "a writer that is slow to move over loses nothing", func(r *rig) {
		prepare(r)
		r.rename("", ".1")
		r.expect()
		r.write("", "")
		r.expect()
		r.append(".1", lines(b))
		r.append("", lines(d))
		r.same(r.take(600*time.Millisecond), b)
		r.append(".1", lines(c))
		r.expect(c, d)
	})
}

// TestRandomHistory writes, rotates, fails and restarts at random. Counted by ID, each line must arrive once, in order.
func TestRandomHistory(t *testing.T) {
	for seed := range uint64(20) {
		run(t, fmt.Sprint("seed ", seed), func(r *rig) {
			random := rand.New(rand.NewPCG(seed, 0))
			var want []string
			var got []*producer.Message
			var unwritten string
			seen := map[string]bool{}
			consume := func(within time.Duration, mayFail bool) bool {
				messages := r.poll(within)
				for _, m := range messages {
					if !seen[m.ID] {
						seen[m.ID], got = true, append(got, m)
					}
					if mayFail && random.IntN(5) == 0 {
						r.settle(failed, m)
					} else {
						r.settle(acked, m)
					}
				}
				return messages != nil
			}
			r.write("", "")
			r.start()
			consume(time.Millisecond, false)
			for step := range 120 {
				switch random.IntN(10) {
				case 0:
					r.start()
				case 1:
					r.append("", unwritten)
					unwritten = ""
					r.age("", time.Duration(1000-step)*time.Hour)
					r.rename("", fmt.Sprint(".", step))
					r.write("", "")
				case 2, 3, 4:
					consume(2*time.Second, true)
				default:
					want = append(want, fmt.Sprintf(`{"n":%d}`, random.IntN(2)))
					unwritten += lines(want[len(want)-1])
					cut := random.IntN(len(unwritten) + 1)
					r.append("", unwritten[:cut])
					unwritten = unwritten[cut:]
				}
			}
			r.append("", unwritten)
			for more := true; more; {
				more = consume(time.Minute, false)
			}
			r.same(got, want...)
		})
	}
}

func BenchmarkRead(b *testing.B) {
	const count = 200_000
	r := newRig(b)
	r.write("", strings.Repeat(fmt.Sprintf("{\"note\":\"%0238d\"}\n", 0), count))
	read := func(want int) {
		r.start()
		for want > 0 {
			messages, err := r.source.Poll(b.Context())
			r.must(err)
			r.settle(acked, messages...)
			want -= len(messages)
		}
	}
	b.Run("deliver", func(b *testing.B) {
		b.SetBytes(count * 250)
		for b.Loop() {
			clear(r.store.values)
			read(count)
		}
	})
	b.Run("resume", func(b *testing.B) {
		b.SetBytes(count * 250)
		for b.Loop() {
			r.append("", lines(a))
			read(1)
		}
	})
}
