package file_test

import (
	"errors"
	"fmt"
	"os"
	"testing"
	"time"

	"github.com/triggerd/triggerd/producer/file"
)

// rotations move the lines of /app.log to a name that *.log does not match.
var rotations = map[string]func(*rig){
	"numbered": func(r *rig) { r.rename("/app.log", "/app.log.1") },
	"dated":    func(r *rig) { r.rename("/app.log", "/app.log-20260102") },
	"copied":   func(r *rig) { r.write("/app.log.1", r.content("/app.log")) },
	"compressed": func(r *rig) {
		r.rename("/app.log", "/app.log.1")
		r.replaceWithGzip("/app.log.1")
	},
}

// runStoppedAndNot gives a test the means to make a change between two scans, or while the stream is stopped.
func runStoppedAndNot(t *testing.T, name string, test func(r *rig, unseen func(change func()))) {
	t.Helper()
	for _, stopped := range []bool{false, true} {
		run(t, fmt.Sprintf("%s, stopped %v", name, stopped), func(r *rig) {
			test(r, func(change func()) {
				if stopped {
					r.stop()
					defer r.start()
				}
				change()
			})
		})
	}
}

func TestGlobReadsAnEmptyFileThatIsFilledAndRotatedUnseen(t *testing.T) {
	for way, rotate := range rotations {
		runStoppedAndNot(t, way, func(r *rig, unseen func(func())) {
			r.useGlob("*.log")
			r.config.StartAt = file.Latest
			r.write("/app.log", "")
			r.age("/app.log", 2*time.Hour)
			r.write("/app.log.7", "rotated before the stream began\n")
			r.age("/app.log.7", time.Hour)
			r.start()
			r.expect()
			unseen(func() {
				r.append("/app.log", "1\n")
				rotate(r)
				r.write("/app.log", "")
			})
			if got := r.expect("1"); got[0].Topic != r.config.Path+"/app.log" {
				r.Errorf("the topic is %q", got[0].Topic)
			}
			r.append("/app.log", "2\n")
			r.start()
			r.expect("2")
			r.wantFinding("")
		})
	}

	runStoppedAndNot(t, "within one tick of the clock", func(r *rig, unseen func(func())) {
		r.useGlob("*.log")
		tick := time.Now()
		r.write("/app.log", "")
		r.must(os.Chtimes(r.config.Path+"/app.log", tick, tick))
		r.start()
		r.expect()
		unseen(func() {
			r.append("/app.log", "1\n")
			r.must(os.Chtimes(r.config.Path+"/app.log", tick, tick))
			r.rename("/app.log", "/app.log.1")
		})
		r.expect("1")
	})
}

func TestGlobDoesNotWarnWhenRotationReplacesAFinishedFile(t *testing.T) {
	for name, lines := range map[string][]string{"empty": nil, "with a line": {"1"}} {
		run(t, name, func(r *rig) {
			r.useGlob("*.log")
			r.write("/app.log", "")
			r.start()
			r.expect()
			for day := range 3 {
				for _, line := range lines {
					r.append("/app.log", line+"\n")
				}
				r.age("/app.log", time.Duration(3-day)*time.Hour)
				r.expect(lines...)
				r.rename("/app.log", "/app.log.1")
				r.write("/app.log", "")
				r.expect()
			}
			r.wantFinding("")
		})
	}
}

func TestGlobDeliversAHalfWrittenLineThatWillNotBeFinished(t *testing.T) {
	const half = `{"half":`
	begin := func(r *rig) {
		r.useGlob("*.log")
		r.write("/app.log", "1\n"+half)
		r.start()
		r.expect("1")
	}
	for way, rotate := range rotations {
		runStoppedAndNot(t, way, func(r *rig, unseen func(func())) {
			begin(r)
			unseen(func() {
				rotate(r)
				r.write("/app.log", `{"next":`)
			})
			r.expect(half)
			r.append("/app.log", "2}\n")
			r.start()
			r.expect(`{"next":2}`)
			r.wantFinding("")
		})
	}

	run(t, "deleted", func(r *rig) {
		begin(r)
		r.remove("/app.log")
		r.expect(half)
	})

	run(t, "put away", func(r *rig) {
		begin(r)
		r.rename("/app.log", "/done")
		r.age("/done", time.Hour)
		r.expect(half)
	})

	run(t, "not before the writer has moved to the new file", func(r *rig) {
		begin(r)
		r.rename("/app.log", "/app.log.1")
		r.write("/app.log", "")
		r.expect()
		r.append("/app.log.1", "2}\n")
		r.expect(half + "2}")
	})
}

func TestGlobGoesOnPastAFileThatCannotBeReached(t *testing.T) {
	for cause, block := range map[string]func(*rig){
		"a loop of links": func(r *rig) { r.must(os.Symlink("sub", r.config.Path+"/sub")) },
		"not a folder":    func(r *rig) { r.write("/sub", "") },
	} {
		runStoppedAndNot(t, cause, func(r *rig, unseen func(func())) {
			r.useGlob("**/*.log")
			r.must(os.Mkdir(r.config.Path+"/sub", 0o700))
			r.write("/sub/a.log", "1\n")
			r.start()
			r.expect("1")
			unseen(func() {
				r.append("/sub/a.log", "3\n")
				r.rename("/sub", ".away")
				block(r)
				r.write("/b.log", "2\n")
			})
			r.expect("2")
			r.wantFinding("a.log")
			r.remove("/sub")
			r.rename(".away", "/sub")
			r.expect("3")
			r.wantFinding("")
		})
	}
}

func TestGlobKnowsARenamedFileThatGrewBetweenItsScanAndItsRead(t *testing.T) {
	run(t, "renamed while stopped", func(r *rig) {
		r.useGlob("*.log")
		r.write("/a.log", "1\n")
		r.age("/a.log", time.Hour)
		r.start()
		r.store.err = errors.New("down") // A new file is not read until it has been saved.
		r.same(r.poll(time.Second))
		r.append("/a.log", "2\n")
		r.store.err = nil
		r.expect("1", "2")
		r.stop()
		r.rename("/a.log", "/b.log")
		r.start()
		r.expect()
	})
}
