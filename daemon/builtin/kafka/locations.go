package kafka

import (
	"github.com/triggerd/triggerd/internal/conn/kafkaconn"
	"github.com/triggerd/triggerd/internal/daemon/config"
)

func (s *sinkSettings) Writes() []config.Location { return topicLocations(s.Brokers, s.Topic) }

func (s *kafkaSettings) Reads() []config.Location { return topicLocations(s.Brokers, s.Topics...) }

func (s *kafkaSettings) Writes() []config.Location {
	return topicLocations(s.Brokers, s.DeadLetterTopic)
}

func topicLocations(brokers []string, topics ...string) (locations []config.Location) {
	var servers []string
	for _, broker := range brokers {
		servers = append(servers, config.ServerAddress(broker, "9092"))
	}
	for _, topic := range topics {
		location := config.Location{Kind: "kafka", Servers: servers, Name: topic}
		if kafkaconn.IsPattern(topic) {
			location.Covers, _ = kafkaconn.MatchTopics(topic) // A mistake has been reported, and leaves it nil.
		}
		locations = append(locations, location)
	}
	return locations
}
