package persisttest

import "github.com/triggerd/triggerd/persist"

var partChecks = []check{
	{"parked parts keep their topic and parent while others are unparked", checkParkedParts},
	{"dead parts keep their topic and parent while others are resolved", checkDeadParts},
}

func checkParkedParts(f *fixture) {
	as[persist.PartKeeper](f)
	f.expectParked()
	rows := []persist.Parked{parked("a", 1), parked("a", 1), parked("b", 1), parked("b", 2), parked("b", 3)}
	for i, parent := range []string{"whole", "whole", "whole", "other \xff", ""} {
		rows[i].Topic, rows[i].Parent = "topic \x00\xff", []byte(parent)
	}
	rows[1].ID, rows[4].Parent = persist.ParkedID("orders", "sibling", "a"), nil
	f.must(f.store.Append(f.Context(), persist.Batch{Parked: rows}))
	f.reopen()
	for i := range rows {
		f.expectParked(rows[i:]...)
		unpark := []persist.Unpark{{Trigger: rows[i].Trigger, Through: rows[i].Cursor}}
		f.must(f.store.Append(f.Context(), persist.Batch{Unparked: unpark}))
	}
}

func checkDeadParts(f *fixture) {
	as[persist.PartKeeper](f)
	f.reader()
	rows := []persist.DeadLetter{letter(1), letter(2)}
	for i := range rows {
		rows[i].MessageID, rows[i].Topic, rows[i].Parent = "0/whole", "topic", []byte("whole")
	}
	f.must(f.store.Append(f.Context(), persist.Batch{DeadLetters: rows}))
	f.reopen()
	f.expect(persist.Batch{DeadLetters: rows})
	f.must(f.store.Append(f.Context(), persist.Batch{Resolved: []persist.ID{rows[0].ID}}))
	f.expect(persist.Batch{DeadLetters: rows[1:]})

	again := rows[1:] // as a retry that fails replaces it
	f.must(f.store.Append(f.Context(), persist.Batch{Resolved: []persist.ID{again[0].ID}, DeadLetters: again}))
	f.expect(persist.Batch{DeadLetters: again})
}
