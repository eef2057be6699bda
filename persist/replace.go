package persist

import (
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/triggerd/triggerd/internal/contain"
)

// A rowRefusal is an [ErrRefused] that says which row is at fault.
type rowRefusal interface {
	Error() string
	RefusedRow() ID
}

// A replacement records that a dead letter has taken the place of a refused row.
type replacement struct {
	refusal      error
	minimal      DeadLetter // to try if the store refuses the first dead letter too
	minimalInUse bool
}

// storeWithoutRefusedEvents takes the result of an append. While that names events by [RefuseEvent], it appends the
// batch again with a dead letter in place of each. It returns the batch as it was last tried, and the last result.
//
// This is done for many changes at once. Halving them first would take two transactions for each refused event.
func (w *Writer) storeWithoutRefusedEvents(ctx context.Context, batch Batch, err error) (Batch, error) {
	type refusedEvent struct {
		letter  DeadLetter
		refusal error
	}
	var replaced []refusedEvent
	for errors.Is(err, ErrRefused) {
		refusals := map[ID]error{}
		collectRefusedEvents(err, refusals)
		// The slices are shared with the group, which is tried again in parts if the batch is refused for another reason.
		var kept []Event
		letters := slices.Clone(batch.DeadLetters)
		for _, e := range batch.Events {
			refusal, refused := refusals[e.ID]
			if !refused {
				kept = append(kept, e)
				continue
			}
			letter := retriableLetterFor(e, refusal)
			letters = append(letters, letter)
			replaced = append(replaced, refusedEvent{letter, refusal})
		}
		if len(kept) == len(batch.Events) {
			break
		}
		batch.Events, batch.DeadLetters = kept, letters
		err = w.append(ctx, batch)
	}
	if err == nil {
		for _, r := range replaced {
			w.logReplacement(r.letter, r.refusal, nil)
		}
	}
	return batch, err
}

// storeWithReplacements stores one change that the store has refused, with a dead letter in place of each row at fault.
// Failing the change would only have its message redelivered, and refused again, for ever. The change stays one
// transaction for as long as the store says which row is at fault.
func (w *Writer) storeWithReplacements(ctx context.Context, batch Batch, err error) error {
	replaced := map[ID]replacement{}
	// The rows are edited below, and their slices are shared with the other changes of the group.
	batch.Events, batch.Parked = slices.Clone(batch.Events), slices.Clone(batch.Parked)
	batch.DeadLetters = slices.Clone(batch.DeadLetters)
	for errors.Is(err, ErrRefused) {
		var row Batch
		named, ok := errors.AsType[rowRefusal](err)
		if ok && !replaced[named.RefusedRow()].minimalInUse {
			row = batch.cut(named.RefusedRow())
		}
		if row.Len() == 0 {
			err = w.storeInParts(ctx, batch, err)
			break
		}
		letter, minimal := replacementLetters(row, err)
		if earlier, refusedAgain := replaced[letter.ID]; refusedAgain {
			earlier.minimalInUse = true
			replaced[letter.ID] = earlier
			letter = earlier.minimal
		} else {
			replaced[letter.ID] = replacement{refusal: err, minimal: minimal}
		}
		batch.DeadLetters = append(batch.DeadLetters, letter)
		err = w.append(ctx, batch)
		batch, err = w.storeWithoutRefusedEvents(ctx, batch, err)
	}
	if err == nil {
		for _, r := range replaced {
			w.logReplacement(r.minimal, r.refusal, nil)
		}
	}
	return err
}

// cut removes the first row that has an ID, and returns a batch of that row alone. It is empty if there is no such row.
func (b *Batch) cut(id ID) (row Batch) {
	if at := slices.IndexFunc(b.Events, func(e Event) bool { return e.ID == id }); at >= 0 {
		row.Events = []Event{b.Events[at]}
		b.Events = slices.Delete(b.Events, at, at+1)
	} else if at := slices.IndexFunc(b.Parked, func(p Parked) bool { return p.ID == id }); at >= 0 {
		row.Parked = []Parked{b.Parked[at]}
		b.Parked = slices.Delete(b.Parked, at, at+1)
	} else if at := slices.IndexFunc(b.DeadLetters, func(d DeadLetter) bool { return d.ID == id }); at >= 0 {
		row.DeadLetters = []DeadLetter{b.DeadLetters[at]}
		b.DeadLetters = slices.Delete(b.DeadLetters, at, at+1)
	}
	return row
}

// storeInParts stores a refused change in several transactions, to find the rows at fault when the store does not say
// which they are.
func (w *Writer) storeInParts(ctx context.Context, batch Batch, refusal error) error {
	// A dead letter can take the place of these three kinds of row. The rest, such as state, must be stored as they are.
	replaceable := Batch{Events: batch.Events, DeadLetters: batch.DeadLetters, Parked: batch.Parked}
	rest := batch
	rest.Events, rest.DeadLetters, rest.Parked = nil, nil, nil
	if rest.Len() == 0 {
		return w.bisect(ctx, replaceable, refusal)
	}
	if replaceable.Len() == 0 || errors.Is(refusal, ErrStateConflict) {
		return refusal
	}

	// The rest is stored last, because it marks the work as done. A crash in between then repeats the work, and does not
	// lose it. That reverses the order within a batch, so Resolved must not delete the dead letters that were just added.
	rest.Resolved = slices.DeleteFunc(slices.Clone(rest.Resolved), func(id ID) bool {
		return slices.ContainsFunc(batch.DeadLetters, func(d DeadLetter) bool { return d.ID == id })
	})
	if err := w.appendOrBisect(ctx, replaceable); err != nil {
		return err
	}
	return w.append(ctx, rest)
}

func (w *Writer) appendOrBisect(ctx context.Context, batch Batch) error {
	err := w.append(ctx, batch)
	batch, err = w.storeWithoutRefusedEvents(ctx, batch, err)
	if errors.Is(err, ErrRefused) {
		return w.bisect(ctx, batch, err)
	}
	return err
}

// bisect stores each half of a refused batch of replaceable rows, until a refused row is alone and can be replaced.
func (w *Writer) bisect(ctx context.Context, batch Batch, refusal error) error {
	if batch.Len() == 1 {
		return w.replace(ctx, batch, refusal)
	}
	var errs []error
	for _, half := range halves(batch) {
		errs = append(errs, w.appendOrBisect(ctx, half))
	}
	return errors.Join(errs...)
}

// halves splits a batch of two or more replaceable rows.
func halves(b Batch) [2]Batch {
	e := min(b.Len()/2, len(b.Events))
	d := min(b.Len()/2-e, len(b.DeadLetters))
	p := b.Len()/2 - e - d
	return [2]Batch{
		{Events: b.Events[:e:e], DeadLetters: b.DeadLetters[:d:d], Parked: b.Parked[:p:p]},
		{Events: b.Events[e:], DeadLetters: b.DeadLetters[d:], Parked: b.Parked[p:]},
	}
}

// replace stores a dead letter in place of a batch's only row.
func (w *Writer) replace(ctx context.Context, row Batch, refusal error) error {
	letter, minimal := replacementLetters(row, refusal)
	err := w.append(ctx, Batch{DeadLetters: []DeadLetter{letter}})
	if errors.Is(err, ErrRefused) {
		err = w.append(ctx, Batch{DeadLetters: []DeadLetter{minimal}})
	}
	w.logReplacement(minimal, refusal, err)
	return err
}

// replacementLetters returns two dead letters for a batch's only row. The first keeps the row's content. The minimal
// one does not, and is for when the store refuses the first too, as it will if the content is too large.
func replacementLetters(row Batch, refusal error) (letter, minimal DeadLetter) {
	switch {
	case len(row.Events) == 1:
		letter = letterFor(row.Events[0])
	case len(row.Parked) == 1:
		p := row.Parked[0]
		letter = DeadLetter{
			ID: p.ID, Stream: p.Stream, Trigger: p.Trigger, Reason: "the message could not be parked", Time: time.Now(),
			MessageID: p.MessageID, Key: p.Key, Body: p.Body, Headers: p.Headers, MessageTime: p.MessageTime,
			Topic: p.Topic, Parent: p.Parent,
		}
	default:
		letter = row.DeadLetters[0]
	}
	letter.Stream, letter.Trigger, letter.Sink = excerpt(letter.Stream), excerpt(letter.Trigger), excerpt(letter.Sink)
	minimal = DeadLetter{
		ID: letter.ID, Stream: letter.Stream, Trigger: letter.Trigger, Sink: letter.Sink,
		Reason:    excerpt(letter.Reason) + "; " + excerpt(refusal.Error()) + "; its content could not be kept",
		Time:      time.Now(),
		Partial:   true,
		MessageID: excerpt(letter.MessageID),
	}
	letter.Reason += "; " + excerpt(refusal.Error())
	return letter, minimal
}

// logReplacement logs that a row was refused. err is the result of storing the dead letter that replaces it.
func (w *Writer) logReplacement(minimal DeadLetter, refusal, err error) {
	log := w.options.Logger.With("stream", minimal.Stream, "trigger", minimal.Trigger, "message_id", minimal.MessageID)
	switch {
	case err == nil:
		log.Warn("the store refused a row; a dead letter takes its place", contain.Attr(refusal))
	case errors.Is(err, ErrRefused):
		log.Error("the store refused a row, and a dead letter in its place", contain.Attr(err))
	}
}

// letterFor returns the dead letter for a refused event. It has the event's ID, since DeadLetterID would give two
// refused events of one message the same ID, and the store would drop the second.
func letterFor(e Event) DeadLetter {
	return DeadLetter{
		ID: e.ID, Stream: e.Stream, Trigger: e.Trigger,
		Reason:    "the fired event could not be stored",
		Partial:   true,
		Time:      time.Now(),
		MessageID: e.MessageID, Key: e.Key, Body: e.Data,
	}
}

// excerpt returns the start of s as text that any store accepts.
func excerpt(s string) string {
	const most = 1024
	return strings.ToValidUTF8(strings.ReplaceAll(s[:min(len(s), most)], "\x00", "\uFFFD"), "\uFFFD")
}
