package cow_test

import (
	"maps"
	"math/rand/v2"
	"slices"
	"strconv"
	"testing"

	"github.com/triggerd/triggerd/internal/cow"
)

func TestEveryVersionOfAMapKeepsWhatItHad(t *testing.T) {
	t.Parallel()
	random := rand.New(rand.NewPCG(1, 2))
	versions, models := []cow.Map[int]{{}}, []map[string]int{{}}
	for round := range 60 {
		from := max(len(versions)-1-random.IntN(2), 0)
		editor, model := versions[from].Edit(), maps.Clone(models[from])
		for range []int{1, 5, 1500}[random.IntN(3)] {
			key := strconv.Itoa(random.IntN(1500))
			if random.IntN(4) == 0 || round/10 == 3 {
				editor.Delete(key)
				delete(model, key)
			} else {
				model[key] = 1 + random.IntN(3)
				editor.Set(key, model[key])
			}
		}
		versions, models = append(versions, editor.Done()), append(models, model)
		editor.Set("7", -1)
	}

	for n, m := range versions {
		model := models[n]
		var keys []string
		for key := range m.All() {
			keys = append(keys, key)
		}
		if m.Len() != len(model) || !slices.Equal(keys, slices.Sorted(maps.Keys(model))) {
			t.Fatalf("version %d has the keys %v, want those of %v", n, keys, model)
		}
		other := max(n-1-n%3, 0)
		var differences []string
		for i := range 1500 {
			key := strconv.Itoa(i)
			if got, found := m.Get(key); got != model[key] || found != (got != 0) {
				t.Fatalf("version %d gives %d, %t for %s, want %d", n, got, found, key, model[key])
			}
			if model[key] != models[other][key] {
				differences = append(differences, key)
			}
		}
		slices.Sort(differences)
		if got := slices.Collect(cow.Differences(versions[other], m)); !slices.Equal(got, differences) {
			t.Fatalf("versions %d and %d differ in %v, want %v", other, n, got, differences)
		}
	}
}

func TestAChangeLeavesTheEarlierArray(t *testing.T) {
	t.Parallel()
	first := cow.Array[string]{}.With(map[int]string{0: "a", 1: "b", 1000: "c"})
	second := first.With(map[int]string{1: "d", 2: "e", 2000: "f"})
	got := []string{first.Get(1), first.Get(2), second.Get(0), second.Get(1), second.Get(1000), second.Get(2000)}
	if want := []string{"b", "", "a", "d", "c", "f"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}
