package checkpoint

import "testing"

func TestNodesThatEachMadeAnIDKnowOneAnother(t *testing.T) {
	store := new(Memory)
	load := func(from *Memory) *StoreID {
		id, err := LoadStoreID(t.Context(), from)
		if err != nil {
			t.Fatal(err)
		}
		return id
	}
	first := load(store)
	store.values.Delete(storeIDName) // The second node looked before the first had saved.
	second, stranger := load(store), load(new(Memory))
	if first.String() == second.String() || load(store).String() != second.String() {
		t.Fatalf("the IDs are %s, %s and then %s", first, second, load(store))
	}
	if first.IsOthers(t.Context(), second.String()) || second.IsOthers(t.Context(), first.String()) {
		t.Error("a node of the same store is taken for another store's")
	}
	if !first.IsOthers(t.Context(), stranger.String()) {
		t.Error("another store is taken for this one")
	}
}
