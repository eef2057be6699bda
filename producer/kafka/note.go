package kafka

import "strings"

// Each commit carries a note, such as "store=STORE triggerd CLUSTER TOPIC". The first word is there if the source has
// a store, and the rest if the broker has topic IDs. Groups keep notes for as long as commits, so a note may have been
// written by any earlier version.

const storePrefix = "store="

// note returns the note for a commit of a topic.
func (c *cluster) note(id topicID) string {
	var words []string
	if c.storeID != "" {
		words = append(words, storePrefix+c.storeID)
	}
	if !id.isZero() {
		words = append(words, c.topicPrefix()+id.String())
	}
	return strings.Join(words, " ")
}

// splitNote returns the ID of the store that a note names, if any, and the rest of the note.
func splitNote(note string) (store, rest string) {
	named, ok := strings.CutPrefix(note, storePrefix)
	if !ok {
		return "", note
	}
	store, rest, _ = strings.Cut(named, " ")
	return store, rest
}

func storeOf(note string) string {
	store, _ := splitNote(note)
	return store
}

// topicPrefix precedes the topic's ID. Most brokers file commits by topic name, so one that is in flight while a topic
// is recreated would otherwise skip the new topic's first records. The cluster's ID is there so that offsets which a
// mirroring tool has translated from another cluster still count.
func (c *cluster) topicPrefix() string { return "triggerd " + orEmpty(c.id.Load()) + " " }

// isForeign reports whether a commit's note says that it was meant for an earlier topic of the same name.
func (c *cluster) isForeign(note string, id topicID) bool {
	_, rest := splitNote(note)
	noted, ours := strings.CutPrefix(rest, c.topicPrefix())
	return ours && !id.isZero() && noted != id.String()
}
