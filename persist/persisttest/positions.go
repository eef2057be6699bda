package persisttest

import (
	"bytes"

	"github.com/triggerd/triggerd/persist"
)

var cursorChecks = []check{
	{"cursors are saved and deleted under any name", cursors},
	{"a cursor never moves back", cursorsRise},
}

var checkpointChecks = []check{
	{"checkpoints are saved under any name", checkpoints},
}

var oddNames = []string{"plain", "Plain", "", "a\x00b", "a\x00c", "\xff", string(noise(10_000))}

func cursors(f *fixture) {
	expect := func(reader string, want persist.Cursor) {
		f.Helper()
		got, err := f.cursors().LoadCursor(f.Context(), reader)
		f.must(err)
		if got != want {
			f.Fatalf("reader %.20q is at %d, want %d", reader, got, want)
		}
	}
	for n, reader := range oddNames {
		expect(reader, 0)
		f.must(f.cursors().SaveCursor(f.Context(), reader, 1))
		f.must(f.cursors().SaveCursor(f.Context(), reader, 1<<40+persist.Cursor(n)))
	}
	f.reopen()
	for n, reader := range oddNames {
		expect(reader, 1<<40+persist.Cursor(n))
		f.must(f.cursors().DeleteCursor(f.Context(), reader))
		expect(reader, 0)
	}
	f.must(f.cursors().DeleteCursor(f.Context(), "never saved"))
}

func cursorsRise(f *fixture) {
	f.must(f.cursors().SaveCursor(f.Context(), "ops", 9))
	f.must(f.cursors().SaveCursor(f.Context(), "ops", 4))
	f.must(f.cursors().SaveCursor(f.Context(), "new", 0))
	got, err := f.cursors().ListCursors(f.Context())
	if _, listed := got["new"]; err != nil || len(got) != 2 || got["ops"] != 9 || !listed {
		f.Fatalf("the cursors are %v, with error %v", got, err)
	}
}

func checkpoints(f *fixture) {
	for n, name := range oddNames {
		value, err := f.checkpoints().LoadCheckpoint(f.Context(), name)
		f.must(err)
		if value != nil {
			f.Fatalf("checkpoint %.20q holds %q before it is saved", name, value)
		}
		f.must(f.checkpoints().SaveCheckpoint(f.Context(), name, []byte("old")))
		f.must(f.checkpoints().SaveCheckpoint(f.Context(), name, []byte{0, 0xff, byte(n)}))
	}
	f.reopen()
	for n, name := range oddNames {
		value, err := f.checkpoints().LoadCheckpoint(f.Context(), name)
		f.must(err)
		if want := []byte{0, 0xff, byte(n)}; !bytes.Equal(value, want) {
			f.Fatalf("checkpoint %.20q holds %q, want %q", name, value, want)
		}
	}
}
