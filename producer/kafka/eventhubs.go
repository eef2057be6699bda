package kafka

import (
	"cmp"
	"regexp"
	"slices"
	"time"
)

// eventHubsBroker matches a namespace's address in each of Azure's clouds.
var eventHubsBroker = regexp.MustCompile(
	`(?i)\.servicebus\.(windows\.net|usgovcloudapi\.net|chinacloudapi\.cn)\.?(:\d+)?$`)

// isEventHubs also goes by the user name of a connection string, which shows through a proxy or a private name.
func (c Config) isEventHubs() bool {
	return c.SASL.Username == "$ConnectionString" || slices.ContainsFunc(c.Brokers, eventHubsBroker.MatchString)
}

// withDefaultPace fills in how often to commit and to fetch. Event Hubs throttles a group that commits more than four
// times a second.
func (c Config) withDefaultPace() Config {
	commitInterval, fetchWait := 20*time.Millisecond, 250*time.Millisecond
	if c.isEventHubs() {
		commitInterval, fetchWait = 300*time.Millisecond, 500*time.Millisecond
	}
	c.CommitInterval = cmp.Or(c.CommitInterval, commitInterval)
	c.FetchWait = cmp.Or(c.FetchWait, fetchWait)
	return c
}
