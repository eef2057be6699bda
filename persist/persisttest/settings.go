package persisttest

import (
	"github.com/google/go-cmp/cmp"

	"github.com/triggerd/triggerd/persist"
)

var settingsChecks = []check{
	{"settings are read by revision, deletions included", checkSettings},
}

func checkSettings(f *fixture) {
	var last persist.Revision
	put := func(kind, name string, value []byte) persist.Setting {
		revision, err := f.settings().PutSetting(f.Context(), kind, name, value)
		f.must(err)
		if revision <= last {
			f.Fatalf("revision %d follows %d", revision, last)
		}
		last = revision
		return persist.Setting{Name: name, Value: value, Revision: revision}
	}
	put("k", "replaced", []byte("1"))
	put("k", "deleted", []byte("1"))
	put("other", "replaced", []byte("3"))
	want := []persist.Setting{put("k", "empty", []byte{}), put("k", "replaced", []byte("2")), put("k", "deleted", nil)}
	f.reopen()
	for after := persist.Revision(0); ; after, want = want[0].Revision, want[1:] {
		got, err := f.settings().Settings(f.Context(), "k", after)
		f.must(err)
		if len(want)+len(got) == 0 {
			return
		}
		if diff := cmp.Diff(want, got); diff != "" {
			f.Fatalf("settings after %d (-want +got):\n%s", after, diff)
		}
	}
}
