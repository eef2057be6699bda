package kafka

import (
	"context"
	"crypto/sha256"
	"fmt"
	"strconv"

	"github.com/twmb/franz-go/pkg/kgo"

	"github.com/triggerd/triggerd/producer/internal/checkpoint"
)

// A logIdentity tells a partition's log from an earlier one of the same name, on a broker that has no topic IDs.
// Without it a recreated topic, or a topic on another cluster, would reuse message IDs, and its events would be dropped
// as copies. It is kept in the checkpoints, and only the partition's owner saves it.
//
// A log is recognised by one of its records. The first log that a stream meets has no tag, so that its message IDs
// do not depend on the checkpoints. A log keeps its tag when its broker gains topic IDs, for the same reason.
type logIdentity struct {
	// Tag is the part of a message ID that follows the "@".
	Tag string `json:"tag,omitempty"`
	// Replacements counts the earlier logs. The tag follows from it, so a node that decides again decides the same.
	Replacements int    `json:"replacements,omitempty"`
	Cluster      string `json:"cluster"`
	TopicID      string `json:"topic_id,omitempty"`
	// Offset and Digest are of the oldest record that the log had when it was last looked at. If it had none, Digest is
	// empty and Offset is where it ended.
	Offset int64  `json:"offset"`
	Digest string `json:"digest,omitempty"`
}

func identityName(config Config, id partitionID) string { return config.Name + ":" + id.String() }

// identify returns the identity that was saved for a partition, and that of the log which is there now. They are
// equal if there is nothing to save. The span must have its start and its high watermark.
func (c *cluster) identify(ctx context.Context, id partitionID, extent span) (was, is logIdentity, err error) {
	known, err := checkpoint.Load(ctx, c.config.Checkpoints, identityName(c.config, id), &was)
	if err != nil {
		return was, is, err
	}
	if !id.topicID.isZero() && was.TopicID == id.topicID.String() {
		return was, was, nil
	}
	is = was
	is.Cluster, is.TopicID = orEmpty(c.id.Load()), id.topicID.text()
	if is.Offset, is.Digest, err = c.digestFrom(ctx, id, extent, extent.start); err != nil {
		return was, is, err
	}
	if !known {
		is.Tag = id.topicID.tag()
		return was, is, nil
	}
	replaced, err := c.isReplaced(ctx, id, extent, was, is)
	if replaced {
		is.Replacements++
		is.Tag = id.topicID.tag()
		if id.topicID.isZero() {
			is.Tag = strconv.Itoa(is.Replacements + 1)
		}
	}
	return was, is, err
}

// isReplaced reports whether the log is another than the one that was saved.
func (c *cluster) isReplaced(ctx context.Context, id partitionID, extent span, was, is logIdentity) (bool, error) {
	switch {
	case was.TopicID != "" && is.TopicID != "":
		return was.TopicID != is.TopicID, nil
	case extent.high < was.Offset, extent.high == was.Offset && was.Digest != "":
		return true, nil
	case was.Digest == "" && was.Offset > 0 && extent.start == 0:
		return true, nil
	}
	offset, digest := is.Offset, is.Digest
	if offset < was.Offset { // A new leader may have kept more of the log than the last one did.
		var err error
		if offset, digest, err = c.digestFrom(ctx, id, extent, was.Offset); err != nil {
			return false, err
		}
	}
	if offset == was.Offset && was.Digest != "" {
		return digest != was.Digest, nil
	}
	// Retention or compaction has removed the record, or there never was one.
	return was.Cluster != is.Cluster, nil
}

// digestFrom describes the first record at or after an offset. With none, it returns the log's end and no digest.
func (c *cluster) digestFrom(ctx context.Context, id partitionID, extent span, offset int64) (int64, string, error) {
	for offset < extent.high {
		// The broker sends a whole batch however few bytes are asked for.
		records, next, err := c.fetch(ctx, lookup{
			id: id, leader: extent.leader, offset: offset, maxBytes: 1, wait: c.config.FetchWait, everything: true,
		})
		if err != nil {
			return 0, "", fmt.Errorf("reading the first record of partition %s: %w", id, err)
		}
		if len(records) > 0 {
			return records[0].Offset, digestOf(records[0]), nil
		}
		offset = next
	}
	return extent.high, "", nil
}

func digestOf(record *kgo.Record) string {
	hash := sha256.New()
	_, _ = fmt.Fprintf(hash, "%d %d %s%s", record.Timestamp.UnixMilli(), len(record.Key), record.Key, record.Value)
	return fmt.Sprintf("%.12x", hash.Sum(nil))
}
