package kafka

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/triggerd/triggerd/internal/retry"
	"github.com/triggerd/triggerd/producer/internal/checkpoint"
)

// requiredSettings are the settings of a share group whose defaults would lose messages, or deliver wrong ones.
var requiredSettings = map[string]string{
	// By default a partition that is added, or a topic that is recreated, is read from its end.
	"share.auto.offset.reset": "earliest",
	// By default the records of aborted transactions are delivered.
	"share.isolation.level": "read_committed",
}

const deliveryLimitSetting = "share.delivery.count.limit"

// prepareGroup checks the cluster and the topics, and sets the group up. It comes before joining, because only a group
// without members can be given its starting offsets.
func (s *shareSource) prepareGroup(ctx context.Context) error {
	if err := s.cluster.checkShareSupport(ctx); err != nil {
		return err
	}
	if topic := s.config.DeadLetterTopic; topic != "" {
		if err := s.cluster.checkTopic(ctx, topic); err != nil {
			return fmt.Errorf("dead-letter %w", err)
		}
	}
	var found shareSurvey
	err := retryWhileElecting(ctx, func(ctx context.Context) (err error) {
		found, err = s.cluster.surveyShare(ctx)
		return cmp.Or(err, found.missing)
	})
	if err != nil {
		return err
	}
	settings, err := s.cluster.configureShareGroup(ctx)
	if err != nil {
		return err
	}
	limit, _ := strconv.Atoi(settings[deliveryLimitSetting]) // Kafka 4.2 does not say, which leaves zero.
	s.nearLimit = newNearLimit(s.config, limit)
	return s.chooseStarts(ctx, found)
}

// brokerError returns the error of a response, with the broker's own words if it has any.
func brokerError(code int16, message *string) error {
	err := kerr.ErrorForCode(code)
	if err == nil || orEmpty(message) == "" {
		return err
	}
	return fmt.Errorf("%w (%s)", err, *message)
}

// checkShareSupport wants the second version of ShareFetch, which came with the renewal of locks.
func (c *cluster) checkShareSupport(ctx context.Context) error {
	request := kmsg.NewPtrApiVersionsRequest()
	request.ClientSoftwareName, request.ClientSoftwareVersion = "triggerd", "1"
	response, err := request.RequestWith(ctx, c.client)
	if err != nil {
		return fmt.Errorf("asking the broker what it supports: %w", err)
	}
	if !slices.ContainsFunc(response.ApiKeys, func(key kmsg.ApiVersionsResponseApiKey) bool {
		return key.ApiKey == kmsg.ShareFetch.Int16() && key.MaxVersion >= 2
	}) {
		return errors.New("the broker has no share groups that can renew their locks, which need Apache Kafka 4.2 or " +
			"later; use a consumer group instead")
	}
	return nil
}

// configureShareGroup gives the group the required settings if it lacks them, and returns all its settings.
func (c *cluster) configureShareGroup(ctx context.Context) (settings map[string]string, err error) {
	settings, err = c.describeGroupSettings(ctx)
	if err == nil && !hasRequiredSettings(settings) {
		err = c.alterGroupSettings(ctx)
	}
	// The controller answers before the brokers know.
	for err == nil && !hasRequiredSettings(settings) {
		if err = retry.Sleep(ctx, 50*time.Millisecond); err == nil {
			settings, err = c.describeGroupSettings(ctx)
		}
	}
	if err != nil {
		return nil, fmt.Errorf("share group %q needs share.auto.offset.reset=earliest and "+
			"share.isolation.level=read_committed; allow DescribeConfigs on the group, and either allow AlterConfigs or "+
			"set them with kafka-configs.sh: %w", c.config.ShareGroup, err)
	}
	if settings["share.renew.acknowledge.enable"] == "false" {
		return nil, fmt.Errorf("share group %q has share.renew.acknowledge.enable=false, so a store outage would use up "+
			"the deliveries of its records", c.config.ShareGroup)
	}
	return settings, nil
}

func hasRequiredSettings(settings map[string]string) bool {
	for name, want := range requiredSettings {
		if !strings.EqualFold(settings[name], want) {
			return false
		}
	}
	return true
}

func (c *cluster) describeGroupSettings(ctx context.Context) (map[string]string, error) {
	request := kmsg.NewPtrDescribeConfigsRequest()
	request.Resources = []kmsg.DescribeConfigsRequestResource{
		{ResourceType: kmsg.ConfigResourceTypeGroupConfig, ResourceName: c.config.ShareGroup},
	}
	response, err := request.RequestWith(ctx, c.client)
	if err != nil {
		return nil, err
	}
	settings := map[string]string{}
	for _, resource := range response.Resources {
		err = errors.Join(err, brokerError(resource.ErrorCode, resource.ErrorMessage))
		for _, setting := range resource.Configs {
			settings[setting.Name] = orEmpty(setting.Value)
		}
	}
	return settings, err
}

func (c *cluster) alterGroupSettings(ctx context.Context) error {
	group := kmsg.IncrementalAlterConfigsRequestResource{
		ResourceType: kmsg.ConfigResourceTypeGroupConfig, ResourceName: c.config.ShareGroup,
	}
	for name, value := range requiredSettings {
		group.Configs = append(group.Configs, kmsg.IncrementalAlterConfigsRequestResourceConfig{
			Name: name, Op: kmsg.IncrementalAlterConfigOpSet, Value: &value,
		})
	}
	request := kmsg.NewPtrIncrementalAlterConfigsRequest()
	request.Resources = append(request.Resources, group)
	response, err := request.RequestWith(ctx, c.client)
	if err != nil {
		return err
	}
	for _, resource := range response.Resources {
		err = errors.Join(err, brokerError(resource.ErrorCode, resource.ErrorMessage))
	}
	return err
}

// begunTopics is the checkpoint that tells a new topic from one that was recreated, or whose group was deleted. Only a
// new one may be begun at [Latest].
type begunTopics struct {
	Cluster string          `json:"cluster"`
	Group   string          `json:"group"`
	Topics  map[string]bool `json:"topics"`
}

// chooseStarts gives the group its first offsets in the topics that are new to it. A stream that comes from a consumer
// group goes on from where the store last saw that group. Otherwise Config.StartAt decides.
func (s *shareSource) chooseStarts(ctx context.Context, found shareSurvey) error {
	name, clusterID := s.config.Name+":share", orEmpty(s.cluster.id.Load())
	var begun begunTopics
	sharedBefore, err := checkpoint.Load(ctx, s.config.Checkpoints, name, &begun)
	if err != nil {
		return err
	}
	if begun.Group != s.config.ShareGroup || begun.Cluster != clusterID || begun.Topics == nil {
		begun = begunTopics{Cluster: clusterID, Group: s.config.ShareGroup, Topics: map[string]bool{}}
	}
	if !slices.ContainsFunc(s.config.Topics, func(topic string) bool { return !begun.Topics[topic] }) {
		return nil
	}

	started := found.numbers(func(s span) bool { return s.committed >= 0 })
	starts := map[partitionID]int64{}
	for id, span := range found.partitions {
		_, hadGroup := s.place.saved.Topics[id.topic]
		switch {
		case begun.Topics[id.topic] || len(started[id.topic]) > 0:
		case span.leader < 0:
			return found.leaderless
		case hadGroup && !sharedBefore && s.place.saved.Cluster == clusterID:
			if offset := s.place.offset(id); offset >= 0 && offset <= span.high {
				starts[id] = offset
			}
		case s.config.StartAt == Latest:
			starts[id] = span.end
		}
	}
	if err := s.setStarts(ctx, starts); err != nil {
		return err
	}
	for _, topic := range s.config.Topics {
		begun.Topics[topic] = true
	}
	return checkpoint.Save(ctx, s.config.Checkpoints, name, begun)
}

func (s *shareSource) setStarts(ctx context.Context, starts map[partitionID]int64) error {
	if len(starts) == 0 {
		return nil
	}
	err := retryWhileElecting(ctx, func(ctx context.Context) error { return s.cluster.alterShareOffsets(ctx, starts) })
	if !errors.Is(err, kerr.NonEmptyGroup) {
		return s.cluster.explainShare("setting the starting offsets of", err)
	}
	// Usually another node has just set them, and joined.
	found, err := s.cluster.surveyShare(ctx)
	for id := range starts {
		if err == nil && found.partitions[id].committed < 0 {
			s.findings.Warn("start "+id.topic, fmt.Sprintf("topic %q is read from its earliest record, because share group "+
				"%q had members when the topic was added, and Kafka moves only an empty group", id.topic, s.config.ShareGroup))
		}
	}
	return err
}

func (c *cluster) alterShareOffsets(ctx context.Context, starts map[partitionID]int64) error {
	topics := map[string]kmsg.AlterShareGroupOffsetsRequestTopic{}
	for id, offset := range starts {
		topic := topics[id.topic]
		topic.Topic = id.topic
		topic.Partitions = append(topic.Partitions,
			kmsg.AlterShareGroupOffsetsRequestTopicPartition{Partition: id.number, StartOffset: offset})
		topics[id.topic] = topic
	}
	request := kmsg.NewPtrAlterShareGroupOffsetsRequest()
	request.GroupID, request.Topics = c.config.ShareGroup, slices.Collect(maps.Values(topics))
	response, err := request.RequestWith(ctx, c.client)
	if err != nil {
		return err
	}
	err = brokerError(response.ErrorCode, response.ErrorMessage)
	for _, topic := range response.Topics {
		for _, p := range topic.Partitions {
			err = cmp.Or(err, brokerError(p.ErrorCode, p.ErrorMessage))
		}
	}
	return err
}

// explainShare names the share group in an error, and the fix where the broker's words do not suggest it.
func (c *cluster) explainShare(doing string, err error) error {
	hint := ""
	switch {
	case err == nil:
		return nil
	case errors.Is(err, kerr.UnsupportedVersion):
		hint = "share groups are not enabled on the cluster; set the feature share.version to 1 with kafka-features.sh: "
	case errors.Is(err, kerr.GroupIDNotFound):
		hint = "a consumer group may have that name; give the share group another: "
	}
	return fmt.Errorf("%s share group %q: %s%w", doing, c.config.ShareGroup, hint, err)
}
