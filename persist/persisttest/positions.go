package persisttest

import (
	"bytes"

	"github.com/triggerd/triggerd/persist"
)

var positionChecks = []check{
	{"cursors", cursors},
	{"checkpoints", checkpoints},
}

var oddNames = []string{"plain", "Plain", "", "a\x00b", "a\x00c", "\xff", string(noise(10_000))}

func cursors(f *fixture) {
	expect := func(reader string, want persist.Cursor) {
		f.Helper()
		got, err := f.store.LoadCursor(f.Context(), reader)
		f.must(err)
		if got != want {
			f.Fatalf("reader %.20q is at %d, want %d", reader, got, want)
		}
	}
	for n, reader := range oddNames {
		expect(reader, 0)
		f.must(f.store.SaveCursor(f.Context(), reader, 1))
		f.must(f.store.SaveCursor(f.Context(), reader, 1<<40+persist.Cursor(n)))
	}
	f.reopen()
	for n, reader := range oddNames {
		expect(reader, 1<<40+persist.Cursor(n))
		f.must(f.store.DeleteCursor(f.Context(), reader))
		expect(reader, 0)
	}
	f.must(f.store.DeleteCursor(f.Context(), "never saved"))
}

func checkpoints(f *fixture) {
	for n, name := range oddNames {
		value, err := f.store.LoadCheckpoint(f.Context(), name)
		f.must(err)
		if value != nil {
			f.Fatalf("checkpoint %.20q holds %q before it is saved", name, value)
		}
		f.must(f.store.SaveCheckpoint(f.Context(), name, []byte("old")))
		f.must(f.store.SaveCheckpoint(f.Context(), name, []byte{0, 0xff, byte(n)}))
	}
	f.reopen()
	for n, name := range oddNames {
		value, err := f.store.LoadCheckpoint(f.Context(), name)
		f.must(err)
		if want := []byte{0, 0xff, byte(n)}; !bytes.Equal(value, want) {
			f.Fatalf("checkpoint %.20q holds %q, want %q", name, value, want)
		}
	}
}
