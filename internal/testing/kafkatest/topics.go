package kafkatest

import (
	"errors"
	"slices"
	"strings"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kfake"
	"github.com/twmb/franz-go/pkg/kmsg"
)

// AddPartitions brings a topic up to a number of partitions.
func (c *Cluster) AddPartitions(topic string, total int) {
	c.t.Helper()
	ctx, cancel := c.context()
	defer cancel()
	updated, err := c.Admin.UpdatePartitions(ctx, total, topic)
	c.check("adding partitions", errors.Join(err, updated.Error()))
	c.awaitTopic(topic, func(t kmsg.MetadataResponseTopic) bool { return len(t.Partitions) == total })
}

// RecreateTopic deletes a topic, and creates an empty one of the same name.
func (c *Cluster) RecreateTopic(topic string, partitions int) {
	c.t.Helper()
	c.DeleteTopic(topic)
	c.CreateTopic(topic, partitions)
}

// DeleteTopic returns once the topic has gone.
func (c *Cluster) DeleteTopic(topic string) {
	c.t.Helper()
	ctx, cancel := c.context()
	defer cancel()
	_, err := c.Admin.DeleteTopic(ctx, topic)
	c.check("deleting topic "+topic, err)
	c.awaitTopic(topic, func(t kmsg.MetadataResponseTopic) bool { return t.ErrorCode != 0 })
}

// awaitTopic waits for a change, since Apache Kafka's controller answers before its brokers know. It then replaces the
// client, which caches what it was last told.
func (c *Cluster) awaitTopic(topic string, changed func(kmsg.MetadataResponseTopic) bool) {
	c.t.Helper()
	ctx, cancel := c.context()
	defer cancel()
	request := kmsg.NewPtrMetadataRequest()
	request.AllowAutoTopicCreation, request.Topics = false, []kmsg.MetadataRequestTopic{{Topic: &topic}}
	if !eventually(func() bool {
		response, err := request.RequestWith(ctx, c.client)
		return err == nil && changed(response.Topics[0])
	}) {
		c.t.Fatalf("topic %s did not change", topic)
	}
	c.Connect()
}

// DeleteRecords deletes the records of a partition that precede an offset, as retention does.
func (c *Cluster) DeleteRecords(topic string, partition int32, before int64) {
	c.t.Helper()
	ctx, cancel := c.context()
	defer cancel()
	var cuts kadm.Offsets
	cuts.AddOffset(topic, partition, before, -1)
	deleted, err := c.Admin.DeleteRecords(ctx, cuts)
	c.check("deleting records", errors.Join(err, deleted.Error()))
}

// ConfigureGroup gives a group settings of the form "share.record.lock.duration.ms=2000". The group need not exist.
func (c *Cluster) ConfigureGroup(group string, settings ...string) {
	c.t.Helper()
	ctx, cancel := c.context()
	defer cancel()
	resource := kmsg.IncrementalAlterConfigsRequestResource{
		ResourceType: kmsg.ConfigResourceTypeGroupConfig, ResourceName: group,
	}
	for _, setting := range settings {
		name, value, _ := strings.Cut(setting, "=")
		resource.Configs = append(resource.Configs,
			kmsg.IncrementalAlterConfigsRequestResourceConfig{Name: name, Value: &value})
	}
	request := kmsg.NewPtrIncrementalAlterConfigsRequest()
	request.Resources = append(request.Resources, resource)
	response, err := request.RequestWith(ctx, c.client)
	c.check("configuring group "+group, err)
	c.check("configuring group "+group, kerr.ErrorForCode(response.Resources[0].ErrorCode))
}

// RefuseCompression has a topic of kfake's take only uncompressed batches.
func (c *Cluster) RefuseCompression(topic string, refusal *kerr.Error) {
	const codecBits = 0b111
	c.refuseBatches(topic, refusal, func(batch kmsg.RecordBatch) bool { return batch.Attributes&codecBits != 0 })
}

// refuseKeylessRecords makes a compacted topic of kfake's behave as Apache Kafka's does.
func (c *Cluster) refuseKeylessRecords(topic string) {
	c.refuseBatches(topic, kerr.InvalidRecord, func(batch kmsg.RecordBatch) bool {
		records, _ := kfake.BatchRecords(batch) // kfake itself refuses a batch that does not parse.
		return slices.ContainsFunc(records, func(r kmsg.Record) bool { return r.Key == nil })
	})
}

func (c *Cluster) refuseBatches(topic string, refusal *kerr.Error, refuses func(kmsg.RecordBatch) bool) {
	c.Fake.Fault(kfake.Fault{
		Keys: []kmsg.Key{kmsg.Produce}, Topic: topic, Err: refusal, Count: -1,
		When: func(r kmsg.Request) bool {
			var batch kmsg.RecordBatch
			return batch.ReadFrom(r.(*kmsg.ProduceRequest).Topics[0].Partitions[0].Records) == nil && refuses(batch)
		},
	})
}
