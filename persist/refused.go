package persist

import (
	"context"
	"errors"
	"slices"
	"strings"
	"time"
)

// A rowRefusal is an [ErrRefused] that says which row is at fault.
type rowRefusal interface {
	Error() string
	RefusedRow() ID
}

// substitute stores one change that the store refused, with a dead letter in place of each row at fault. It stays one
// transaction as long as the store says which those are.
func (w *Writer) storeWithReplacements(ctx context.Context, batch Batch, err error) error {
	type replacement struct {
		minimal      DeadLetter
		refusal      error
		minimalInUse bool // the bare letter is in use
	}
	replaced := map[ID]replacement{}
	batch.Events, batch.Parked = slices.Clone(batch.Events), slices.Clone(batch.Parked)
	batch.DeadLetters = slices.Clone(batch.DeadLetters)
	for errors.Is(err, ErrRefused) {
		var row Batch
		named, ok := errors.AsType[rowRefusal](err)
		if ok && !replaced[named.RefusedRow()].minimalInUse {
			row = batch.cut(named.RefusedRow())
		}
		if row.rows() == 0 {
			err = w.storeInParts(ctx, batch, err)
			break
		}
		letter, minimal := replacementLetters(row, err)
		if earlier, again := replaced[letter.ID]; again {
			letter, replaced[letter.ID] = earlier.minimal, replacement{earlier.minimal, earlier.refusal, true}
		} else {
			replaced[letter.ID] = replacement{minimal, err, false}
		}
		batch.DeadLetters = append(batch.DeadLetters, letter)
		err = w.append(ctx, batch)
	}
	if err == nil {
		for _, r := range replaced {
			w.logReplacement(r.minimal, r.refusal, nil)
		}
	}
	return err
}

// cut takes out the first row with an ID, and returns a batch of that alone, or an empty one.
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

// salvage finds the refused rows of a change by storing it in parts.
func (w *Writer) storeInParts(ctx context.Context, batch Batch, refusal error) error {
	if rest := (Batch{States: batch.States, Resolved: batch.Resolved, Unparked: batch.Unparked}); rest.rows() > 0 {
		batch.States, batch.Resolved, batch.Unparked = nil, nil, nil
		if batch.rows() == 0 || errors.Is(refusal, ErrStateConflict) {
			return refusal
		}
		// The rest goes last, so that a crash in between repeats the work rather than loses it.
		rest.Resolved = slices.DeleteFunc(slices.Clone(rest.Resolved), func(id ID) bool {
			return slices.ContainsFunc(batch.DeadLetters, func(d DeadLetter) bool { return d.ID == id })
		})
		err := w.append(ctx, batch)
		if errors.Is(err, ErrRefused) {
			err = w.storeInParts(ctx, batch, err)
		}
		if err != nil {
			return err
		}
		return w.append(ctx, rest)
	}
	if batch.rows() == 1 {
		return w.replace(ctx, batch, refusal)
	}
	var errs []error
	for _, half := range halves(batch) {
		err := w.append(ctx, half)
		if errors.Is(err, ErrRefused) {
			err = w.storeInParts(ctx, half, err)
		}
		errs = append(errs, err)
	}
	return errors.Join(errs...)
}

// halves splits a batch of two or more rows.
func halves(b Batch) [2]Batch {
	e := min(b.rows()/2, len(b.Events))
	d := min(b.rows()/2-e, len(b.DeadLetters))
	p := b.rows()/2 - e - d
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

// standIns returns two dead letters for a batch's only row. The first keeps the row's content. The second is for a
// store that will not take that, since failing would only bring the same row back for ever.
func replacementLetters(row Batch, refusal error) (letter, minimal DeadLetter) {
	switch {
	case len(row.Events) == 1:
		letter = letterFor(row.Events[0])
	case len(row.Parked) == 1:
		p := row.Parked[0]
		letter = DeadLetter{
			ID: p.ID, Stream: p.Stream, Trigger: p.Trigger, Reason: "the message could not be parked", Time: time.Now(),
			MessageID: p.MessageID, Key: p.Key, Body: p.Body, Headers: p.Headers, MessageTime: p.MessageTime,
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

// logReplacement takes the result of storing the letter.
func (w *Writer) logReplacement(minimal DeadLetter, refusal, err error) {
	log := w.options.Logger.With("stream", minimal.Stream, "trigger", minimal.Trigger, "message_id", minimal.MessageID)
	switch {
	case err == nil:
		log.Warn("the store refused a row; a dead letter takes its place", errorAttr(refusal))
	case errors.Is(err, ErrRefused):
		log.Error("the store refused a row, and a dead letter in its place", errorAttr(err))
	}
}

// letterFor keeps the event's ID, so that two refused events of one message stay two dead letters.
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
