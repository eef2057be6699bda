package persist

import (
	"context"
	"errors"
	"slices"
	"strings"
	"time"
)

// salvage stores what it can of one change that the store refused, with a dead letter in place of each row at fault.
func (w *Writer) salvage(ctx context.Context, batch Batch, refusal error) error {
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
			err = w.salvage(ctx, batch, err)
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
			err = w.salvage(ctx, half, err)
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

// replace stores a dead letter in place of a batch's only row. The letter keeps the row's content if the store will
// take that. Otherwise it says so and goes without, since failing would only bring the same row back for ever.
func (w *Writer) replace(ctx context.Context, batch Batch, refusal error) error {
	var letter DeadLetter
	switch {
	case len(batch.Events) == 1:
		letter = letterFor(batch.Events[0])
	case len(batch.Parked) == 1:
		p := batch.Parked[0]
		letter = DeadLetter{
			ID: p.ID, Stream: p.Stream, Trigger: p.Trigger, Reason: "the message could not be parked", Time: time.Now(),
			MessageID: p.MessageID, Key: p.Key, Body: p.Body, Headers: p.Headers, MessageTime: p.MessageTime,
		}
	default:
		letter = batch.DeadLetters[0]
	}
	letter.Stream, letter.Trigger, letter.Sink = excerpt(letter.Stream), excerpt(letter.Trigger), excerpt(letter.Sink)
	bare := DeadLetter{
		ID: letter.ID, Stream: letter.Stream, Trigger: letter.Trigger, Sink: letter.Sink,
		Reason:    excerpt(letter.Reason) + "; " + excerpt(refusal.Error()) + "; its content could not be kept",
		Time:      time.Now(),
		Partial:   true,
		MessageID: excerpt(letter.MessageID),
	}
	letter.Reason += "; " + excerpt(refusal.Error())

	err := w.append(ctx, Batch{DeadLetters: []DeadLetter{letter}})
	if errors.Is(err, ErrRefused) {
		err = w.append(ctx, Batch{DeadLetters: []DeadLetter{bare}})
	}
	log := w.options.Logger.With("stream", bare.Stream, "trigger", bare.Trigger, "message_id", bare.MessageID)
	switch {
	case err == nil:
		log.Warn("the store refused a row; a dead letter takes its place", errorAttr(refusal))
	case errors.Is(err, ErrRefused):
		log.Error("the store refused a row, and a dead letter in its place", errorAttr(err))
	}
	return err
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
