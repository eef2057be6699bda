package lanes

import (
	"fmt"
	"testing"

	"github.com/triggerd/triggerd/producer"
)

func TestEmptiedLanesKeepNoState(t *testing.T) {
	set := NewSet(SetOptions{High: Load{Messages: 1000, Bytes: 1000}})
	messages, entries := make([]*producer.Message, 100), make([]*Entry, 100)
	for i := range entries {
		messages[i] = &producer.Message{Lane: fmt.Sprint(i)}
		entries[i] = &Entry{Messages: messages[i : i+1]}
	}
	set.Add(entries)
	set.Close()
	advanced := 0
	err := set.Pump(t.Context(), func(batch []producer.Settled) error {
		advanced += len(batch)
		return nil
	})
	if err != nil || advanced != len(entries) {
		t.Fatalf("advanced %d messages, with error %v", advanced, err)
	}
	if len(set.lanes) != 0 || entries[0].Messages != nil || messages[0] != nil {
		t.Errorf("%d lanes remain, and the first entry is %+v", len(set.lanes), entries[0])
	}
}
