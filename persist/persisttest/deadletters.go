package persisttest

import (
	"github.com/triggerd/triggerd/persist"
)

var deadLetterChecks = []check{
	{"dead letters are marked, replaced and deleted", retries},
	{"dead letters are dropped and counted", checkDropping},
}

func sinkLetter(n int) persist.DeadLetter {
	return persist.DeadLetter{ID: event(n).ID, Sink: "ops", Reason: "no", Time: noon, MessageTime: noon}
}

func retries(f *fixture) {
	letters := []persist.DeadLetter{sinkLetter(0), sinkLetter(1), sinkLetter(2), sinkLetter(3)}
	letters[1].Partial, letters[2].Sink = true, ""
	f.must(f.store.Append(f.Context(), persist.Batch{DeadLetters: letters}))
	marked, err := f.desk().RequestRetry(f.Context(), []persist.ID{letters[0].ID, letters[1].ID, letters[2].ID, {}})
	if err != nil || marked != 2 {
		f.Fatalf("marked %d with error %v, want 2", marked, err)
	}
	letters[0].Retry, letters[2].Retry = true, true
	f.same(persist.Batch{DeadLetters: letters[:1]}, f.all(persist.Query{Sink: "ops", Retry: true}))

	again := []persist.DeadLetter{sinkLetter(0)}
	again[0].Reason = "still no"
	resolved := []persist.ID{again[0].ID, letters[3].ID}
	f.must(f.store.Append(f.Context(), persist.Batch{DeadLetters: again, Resolved: resolved}))
	f.expect(persist.Batch{DeadLetters: []persist.DeadLetter{letters[1], letters[2], again[0]}})
}

func checkDropping(f *fixture) {
	f.must(f.store.Append(f.Context(), persist.Batch{DeadLetters: []persist.DeadLetter{letter(1), letter(2)}}))
	dropped, err := f.desk().DropDeadLetters(f.Context(), []persist.ID{letter(2).ID, letter(3).ID})
	f.must(err)
	count, err := f.desk().CountDeadLetters(f.Context())
	f.must(err)
	if dropped != 1 || count != 1 {
		f.Fatalf("%d dead letters were dropped and %d are left, want one each", dropped, count)
	}
}
