package fields_test

import (
	"log/slog"
	"maps"
	"slices"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/triggerd/triggerd/internal/findings/fields"
	"github.com/triggerd/triggerd/internal/jsondoc"
	"github.com/triggerd/triggerd/producer"
)

func TestTheTriggersAreListedAgainOnlyWhenSomeHaveGone(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		uses := []fields.Use{{Name: "body.absent", Steps: []jsondoc.Step{{Name: "absent"}}}}
		all, listings := map[string][]fields.Use{}, 0
		watcher := fields.NewWatcher(func(yield func(string, []fields.Use) bool) {
			listings++
			maps.All(all)(yield)
		}, true, slog.New(slog.DiscardHandler))
		want := func(wantListings int, names string) {
			t.Helper()
			if got := strings.Join(watcher.Warnings(), "\n"); listings != wantListings || !strings.Contains(got, names) {
				t.Errorf("after %d listings, the warnings are %s; want %d and %s", listings, got, wantListings, names)
			}
		}
		for _, name := range []string{"d", "b", "e", "c", "a"} {
			all[name] = uses
			watcher.NoteTriggersChanged(maps.All(map[string][]fields.Use{name: uses}), false)
			watcher.NoteMessages(slices.Repeat([]*producer.Message{{Body: []byte("{}")}}, 1000), nil)
			want(0, "body.absent")
		}
		want(0, `"a", "b", "c"`)

		delete(all, "b")
		watcher.NoteTriggersChanged(maps.All(map[string][]fields.Use{}), true)
		want(1, `"a", "c", "d"`)
	})
}
