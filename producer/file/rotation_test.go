package file_test

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/triggerd/triggerd/producer"
)

// A folder is where the rotated files are. Its names are relative to the stream's folder.
type folder struct{ *rig }

func (f folder) path(name string) string { return filepath.Join(filepath.Dir(f.config.Path), name) }

// put writes a file, and dates it that many hours ago.
func (f folder) put(name, content string, hours int) {
	f.Helper()
	f.must(os.MkdirAll(filepath.Dir(f.path(name)), 0o700))
	if strings.HasSuffix(name, ".gz") {
		var packed bytes.Buffer
		packer := gzip.NewWriter(&packed)
		_, err := packer.Write([]byte(content))
		f.must(err)
		f.must(packer.Close())
		content = packed.String()
	}
	f.must(os.WriteFile(f.path(name), []byte(content), 0o600))
	f.must(os.Chtimes(f.path(name), time.Time{}, time.Now().Add(-time.Duration(hours)*time.Hour)))
}

func (f folder) move(from, to string) {
	f.Helper()
	f.must(os.MkdirAll(filepath.Dir(f.path(to)), 0o700))
	f.must(os.Rename(f.path(from), f.path(to)))
}

func (f folder) remove(name string) { f.must(os.Remove(f.path(name))) }

func (f folder) link(target string) {
	f.Helper()
	f.must(os.Symlink(f.path(target), f.path("link")))
	f.move("link", "in.jsonl")
}

func (r *rig) warnings() string {
	return strings.Join(r.source.(producer.Diagnoser).Diagnose().Warnings, "\n")
}

// In each way, the first file has line a, which is read. It then gains b and is rotated away, and so is a file with c.
// The last file has d.
func TestWaysOfRotating(t *testing.T) {
	for name, way := range map[string]struct {
		first  string
		rotate func(folder)
	}{
		"behind a link": {"pods/0.log", func(f folder) {
			f.move("pods/0.log", "pods/0.log.20260102-030405")
			f.put("pods/0.log.20260102-040405", lines(c), 2)
			f.put("pods/1.log", lines("another container's"), 1)
			f.put("pods/0.log", lines(d), 0)
		}},
		"by moving a link": {"logs/app-2026-01-01.log", func(f folder) {
			f.put("logs/app-2026-01-02.log", lines(c), 2)
			f.put("logs/app-2026-01-03.log", lines(d), 0)
			f.link("logs/app-2026-01-03.log")
		}},
		"by moving a link beside another writer's files": {"logs/web1-20260101.log", func(f folder) {
			f.put("logs/web1-20260102.log", lines(c), 2)
			f.put("logs/web2-20260102.log", lines("another writer's"), 1)
			f.put("logs/web1-20260103.log", lines(d), 0)
			f.link("logs/web1-20260103.log")
		}},
		"with compression that does not keep the time": {"in.jsonl", func(f folder) {
			f.put("in.jsonl.1", lines(c), 2)
			f.put("in.jsonl.2.gz", lines(a, b), 1)
			f.remove("in.jsonl")
			f.put("in.jsonl", lines(d), 0)
		}},
		"by moving a link within its folder": {"in-20260101.jsonl", func(f folder) {
			f.put("in-20260102.jsonl", lines(c), 2)
			f.put("in-20260103.jsonl", lines(d), 0)
			f.link("in-20260103.jsonl")
		}},
		"into a subfolder": {"in.jsonl", func(f folder) {
			f.move("in.jsonl", "old/in.jsonl.2")
			f.put("old/in.jsonl.1", lines(c), 2)
			f.put("other/in.jsonl.1", lines("another stream's"), 1)
			f.put("in.jsonl", lines(d), 0)
		}},
		"with compression": {"in.jsonl", func(f folder) {
			f.put("in.jsonl.3.gz", lines("ancient"), 9)
			f.put("in.jsonl.2.gz", lines(a, b), 3)
			f.put("in.jsonl.1.gz", lines(c), 2)
			f.remove("in.jsonl")
			f.put("in.jsonl", lines(d), 0)
		}},
		"with delayed compression": {"in.jsonl", func(f folder) {
			f.put("in.jsonl.2.gz", lines(a, b), 3)
			f.put("in.jsonl.1", lines(c), 2)
			f.remove("in.jsonl")
			f.put("in.jsonl", lines(d), 0)
		}},
		"by copying, truncating and compressing": {"in.jsonl", func(f folder) {
			f.put("in.jsonl-20260101.gz", lines(a, b), 3)
			f.put("in.jsonl-20260102.gz", lines(c), 2)
			f.put("in.jsonl", lines(d), 0)
		}},
	} {
		for _, running := range []bool{true, false} {
			run(t, fmt.Sprint(name, "/running=", running), func(r *rig) {
				f := folder{r}
				f.put(way.first, lines(a), 4)
				if way.first != "in.jsonl" {
					f.link(way.first)
				}
				r.start()
				r.expect(a)
				if !running {
					r.stop()
				}
				f.put(way.first, lines(a, b), 3)
				way.rotate(f)
				if !running {
					r.start()
				}
				r.expect(b, c, d)
				if warnings := r.warnings(); warnings != "" {
					r.Errorf("it warned: %s", warnings)
				}
				r.start()
				r.expect()
			})
		}
	}
}

func TestATrueGapIsReportedAndWhatFollowsItIsRead(t *testing.T) {
	begin := func(r *rig) folder {
		folder{r}.put("in.jsonl", lines(a), 4)
		r.start()
		r.expect(a)
		r.stop()
		return folder{r}
	}
	wantWarning := func(r *rig, phrase string) {
		if !strings.Contains(r.warnings(), phrase) {
			r.Errorf("the warnings are %q, and lack %q", r.warnings(), phrase)
		}
	}
	run(t, "the file with the position is deleted", func(r *rig) {
		f := begin(r)
		f.put("in.jsonl.3", lines("ancient"), 9)
		f.put("in.jsonl.1", lines(c), 2)
		f.put("in-2.jsonl", lines("another stream's"), 1)
		f.put("in.jsonl", lines(d), 0)
		r.start()
		r.expect(c, d)
		wantWarning(r, "followed its first 1 are lost")
	})
	run(t, "a file between cannot be unpacked", func(r *rig) {
		f := begin(r)
		f.move("in.jsonl", "in.jsonl.2")
		f.put("in.jsonl.1.xz", "\xfd7zXZ\x00", 2)
		f.put("in.jsonl", lines(d), 0)
		r.start()
		r.expect(d)
		wantWarning(r, "in.jsonl.1.xz")
	})
	run(t, "a file between is damaged", func(r *rig) {
		f := begin(r)
		f.move("in.jsonl", "in.jsonl.2")
		r.write(".1.gz", "\x1f\x8b\x08")
		r.age(".1.gz", time.Hour)
		f.put("in.jsonl", lines(d), 0)
		r.start()
		r.expect(d)
		wantWarning(r, "in.jsonl.1.gz is damaged")
	})
}

func TestAWriterThatStaysWithARotatedFile(t *testing.T) {
	for _, restart := range []bool{false, true} {
		run(t, fmt.Sprint("restart=", restart), func(r *rig) {
			goOn := func(want ...string) []*producer.Message {
				if restart {
					r.start()
				}
				return r.expect(want...)
			}
			r.write("", lines(a))
			r.start()
			r.expect(a)
			r.rename("", ".1")
			r.write("", lines(b))
			goOn(b)
			r.append(".1", lines(c))
			if id := goOn(c)[0].ID; !strings.HasPrefix(id, "1~") || !strings.HasSuffix(id, ":2") {
				r.Errorf("the first file's second line has the ID %s", id)
			}

			// The late line makes the first file newer than the second, and it must not be read again for that.
			r.age("", time.Hour)
			r.rename(".1", ".2")
			r.rename("", ".1")
			r.write("", lines(d))
			goOn(d)
			r.append(".2", lines(a))
			goOn(a)
			goOn()
		})
	}
}

func TestAFileThatStayedAwayIsNewWhateverItHolds(t *testing.T) {
	begin := func(r *rig) {
		r.write("", lines(a))
		r.start()
		r.expect(a)
	}
	run(t, "made anew", func(r *rig) {
		begin(r)
		r.must(os.Remove(r.config.Path))
		r.expect()
		r.write("", lines(a, b))
		r.expect(a, b)
	})
	run(t, "unless it is the same file", func(r *rig) {
		begin(r)
		r.rename("", ".away")
		r.expect()
		r.rename(".away", "")
		r.append("", lines(b))
		r.expect(b)
	})
}

func TestRotationsThatOverlapOtherChanges(t *testing.T) {
	begin := func(r *rig) folder {
		folder{r}.put("in.jsonl", lines(a), 4)
		r.start()
		r.expect(a)
		return folder{r}
	}
	run(t, "the old file is compressed while it is given time to settle", func(r *rig) {
		f := begin(r)
		f.move("in.jsonl", "in.jsonl.1")
		f.put("in.jsonl", lines(b), 1)
		r.same(r.take(300 * time.Millisecond))
		f.put("in.jsonl.1.gz", lines(a), 0)
		f.remove("in.jsonl.1")
		r.expect(b)
	})
	run(t, "a late line makes the old file the newest", func(r *rig) {
		f := begin(r)
		r.stop()
		f.move("in.jsonl", "in.jsonl.2")
		f.put("in.jsonl.1", lines(c), 2)
		f.put("in.jsonl.2", lines(a, b), 1)
		f.put("in.jsonl", lines(d), 0)
		r.start()
		r.expect(b, c, d)
	})
	run(t, "a late line is compressed before it is read", func(r *rig) {
		f := begin(r)
		f.move("in.jsonl", "in.jsonl.1")
		f.put("in.jsonl", lines(b), 2)
		r.expect(b)
		r.stop()
		f.put("in.jsonl.1.gz", lines(a, c), 1)
		f.remove("in.jsonl.1")
		r.start()
		r.expect(c)
		r.start()
		r.expect()
	})
	run(t, "a file that was emptied and refilled is rotated", func(r *rig) {
		f := begin(r)
		f.put("in.jsonl", "", 3)
		r.expect()
		f.put("in.jsonl", lines(a, b), 2)
		r.expect(a, b)
		r.stop()
		f.move("in.jsonl", "in.jsonl.1")
		f.put("in.jsonl", lines(c), 1)
		r.start()
		r.expect(c)
	})
	run(t, "a link comes back to an earlier file", func(r *rig) {
		f := folder{r}
		f.put("logs/0.log", lines(a), 3)
		f.link("logs/0.log")
		r.start()
		r.expect(a)
		f.put("logs/1.log", lines(b), 2)
		f.link("logs/1.log")
		r.expect(b)
		f.link("logs/0.log")
		r.expect()
		r.append("", lines(c))
		r.expect(c)
		r.start()
		r.append("", lines(d))
		r.expect(d)
	})
}
