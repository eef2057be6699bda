package fields

import (
	"iter"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/triggerd/triggerd/producer"
)

const (
	// window is how many messages in a row must fail a need.
	window = 1000
	// Messages wait for examineAfter to be examined together, since all but the last thousand then need not be. Large ones
	// are examined sooner, so that no more than maxWaitingBytes are kept in memory for that.
	examineAfter    = time.Second
	maxWaitingBytes = 512 << 10
	// maxWarnings bounds a stream's warnings. One more says how many are left out.
	maxWarnings = 20
)

// A Watcher follows one stream. It is safe for concurrent use.
type Watcher struct {
	readers iter.Seq2[string, []Use]
	isJSON  bool
	log     *slog.Logger

	mu   sync.Mutex
	tree *tree
	// stale is set if the tree may have needs, and names, of triggers that have since changed. That matters only once a
	// need is unmet, so the triggers are not listed again before then.
	stale bool
	count int64 // of all messages so far
	// examined is the count when messages were last examined. waiting has the last of those that have come since.
	examined     int64
	waiting      []*producer.Message
	waitingBytes int
	timerSet     bool
	unmet        []*need // as of the last examination
	logged       map[needKey]bool
}

// NewWatcher takes the stream's triggers by name, and whether its bodies are JSON. Each new warning is logged.
func NewWatcher(readers iter.Seq2[string, []Use], isJSON bool, log *slog.Logger) *Watcher {
	return &Watcher{readers: readers, isJSON: isJSON, log: log, tree: newTree()}
}

// NoteTriggersChanged takes the triggers that a change has added or replaced, and whether it has replaced or removed
// any.
func (w *Watcher) NoteTriggersChanged(added iter.Seq2[string, []Use], someGone bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.stale = w.stale || someGone
	for name, uses := range added {
		w.tree.addTrigger(name, uses, w.isJSON, w.examined)
	}
}

// NoteMessages takes a batch that has been screened. refusals is nil, or has an error for each message to leave out.
func (w *Watcher) NoteMessages(batch []*producer.Message, refusals []error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if len(w.tree.needs) == 0 {
		return
	}
	if refusals != nil {
		batch = admitted(batch, refusals)
	}
	w.count += int64(len(batch))
	batch = batch[max(len(batch)-window, 0):]
	if surplus := len(w.waiting) + len(batch) - window; surplus >= len(w.waiting) {
		w.dropWaiting()
	} else if surplus > window/2 { // Dropping a few at a time would move the rest for each batch.
		w.waitingBytes -= bodyBytes(w.waiting[:surplus])
		w.waiting = slices.Delete(w.waiting, 0, surplus)
	}
	w.waiting = append(w.waiting, batch...)
	w.waitingBytes += bodyBytes(batch)
	if w.waitingBytes > maxWaitingBytes {
		w.examine()
	}
	if !w.timerSet {
		w.timerSet = true
		time.AfterFunc(examineAfter, w.onTimer)
	}
}

func admitted(batch []*producer.Message, refusals []error) (messages []*producer.Message) {
	for i, m := range batch {
		if refusals[i] == nil {
			messages = append(messages, m)
		}
	}
	return messages
}

func bodyBytes(messages []*producer.Message) (bytes int) {
	for _, m := range messages {
		bytes += len(m.Body)
	}
	return bytes
}

func (w *Watcher) dropWaiting() {
	clear(w.waiting)
	w.waiting, w.waitingBytes = w.waiting[:0], 0
}

func (w *Watcher) onTimer() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.timerSet = false
	w.examine()
	w.waiting = nil
}

// Warnings returns what is true of the messages so far.
func (w *Watcher) Warnings() []string {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.examine()
	var warnings []string
	for _, n := range w.unmet[:min(len(w.unmet), maxWarnings)] {
		warnings = append(warnings, n.warning(w.count-window))
	}
	if more := len(w.unmet) - len(warnings); more > 0 {
		warnings = append(warnings, moreWarnings(more))
	}
	return warnings
}

// examine brings unmet up to date. It needs the lock.
func (w *Watcher) examine() {
	if !w.stale && len(w.waiting) == 0 {
		return
	}
	var newest *producer.Message
	if len(w.waiting) > 0 {
		newest = w.waiting[len(w.waiting)-1]
		w.tree.examine(w.waiting[max(len(w.waiting)-window, 0):], w.count)
	}
	w.examined = w.count
	w.dropWaiting()

	w.findUnmet()
	if w.stale && len(w.unmet) > 0 {
		w.rebuild()
		w.findUnmet()
	}
	w.logNew(newest)
}

func (w *Watcher) findUnmet() {
	w.unmet = nil
	before := w.count - window
	for _, n := range w.tree.sortedNeeds() {
		// A field that is absent, or always null, has no wrong type.
		if n.metAt <= before && (n.kinds == present || n.node.kindsSince(before) != 0) {
			w.unmet = append(w.unmet, n)
		}
	}
}

func (w *Watcher) rebuild() {
	fresh := newTree()
	for name, uses := range w.readers {
		fresh.addTrigger(name, uses, w.isJSON, w.examined)
	}
	fresh.inherit(w.tree)
	w.tree, w.stale = fresh, false
}

// logNew logs the warnings that have just appeared. newest, which may be nil, is searched for what they may have meant.
func (w *Watcher) logNew(newest *producer.Message) {
	if len(w.unmet)+len(w.logged) == 0 {
		return
	}
	logged := map[needKey]bool{}
	for _, n := range w.unmet[:min(len(w.unmet), maxWarnings)] {
		logged[n.needKey] = true
		if n.kinds == present && n.hint == "" && newest != nil {
			n.hint = similarField(n.use, newest)
		}
		if !w.logged[n.needKey] {
			w.log.Warn(n.warning(w.count - window))
		}
	}
	w.logged = logged
}
