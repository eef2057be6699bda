package kafka

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/triggerd/triggerd/internal/findings"
)

// These are variables so that tests need not wait for them.
var (
	// A transaction that stays open for longTransaction is warned of. One that outlasts hangingTransaction, the
	// default of the broker's transaction.max.timeout.ms, will not end by itself.
	longTransaction    = 10 * time.Second
	hangingTransaction = 15 * time.Minute
	// longUnread is how long another member's partition may have records waiting, and no commit.
	longUnread = 15 * time.Second
)

// delays reports records that wait for somebody other than this member, which its own lanes cannot show.
type delays struct {
	config   Config
	findings *findings.List

	mu sync.Mutex
	// transactions holds the partitions that end in an open one, and unread those of other members that are behind.
	transactions, unread standstills
}

// standstills holds, for each partition that is held up, the offset and since when it has been that one.
type standstills map[partitionID]standstill

type standstill struct {
	offset int64
	since  time.Time
}

// continued returns the standstill at an offset, which is new unless the partition was already there.
func (s standstills) continued(id partitionID, offset int64) standstill {
	if before, held := s[id]; held && before.offset == offset {
		return before
	}
	return standstill{offset, time.Now()}
}

// lasting returns the partitions that have been held up for at least a limit, and the longest time among them.
func (s standstills) lasting(limit time.Duration) (lanes []string, longest time.Duration) {
	for id, still := range s {
		if lasted := time.Since(still.since); lasted >= limit {
			lanes, longest = append(lanes, id.String()), max(longest, lasted)
		}
	}
	return lanes, longest.Round(time.Second)
}

// follow takes a survey, and a test of whether a partition is another member's.
func (d *delays) follow(found survey, isOthers func(partitionName) bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	transactions, unread := standstills{}, standstills{}
	for id, span := range found.partitions {
		if span.end < span.high {
			transactions[id] = d.transactions.continued(id, span.end)
		}
		if span.next() < span.end && isOthers(id.partitionName) {
			unread[id] = d.unread.continued(id, span.next())
		}
	}
	d.transactions, d.unread = transactions, unread
	d.reportTransactions()
	d.reportUnread()
}

func (d *delays) reportTransactions() {
	const key = "transaction"
	lanes, longest := d.transactions.lasting(longTransaction)
	text := fmt.Sprintf("a producer has had a transaction open for at least %v in %s; the records behind it, and timers "+
		"that wait for the stream, are held up until it ends", longest, listLanes(lanes))
	switch {
	case len(lanes) == 0:
		d.findings.Clear(key)
	case longest >= hangingTransaction:
		d.findings.Problem(key, text+". Kafka's kafka-transactions tool can find and abort it")
	default:
		d.findings.Warn(key, text)
	}
}

func (d *delays) reportUnread() {
	const key = "unread"
	lanes, longest := d.unread.lasting(longUnread)
	if len(lanes) == 0 {
		d.findings.Clear(key)
		return
	}
	d.findings.Problem(key, fmt.Sprintf("records have waited for at least %v in %s, and the member of group %q that "+
		"should read them commits nothing; if it has died, they move when its session times out",
		longest, listLanes(lanes), d.config.Group))
}

// listLanes names the first few partitions.
func listLanes(lanes []string) string {
	const most = 5
	slices.Sort(lanes)
	switch {
	case len(lanes) == 1:
		return "partition " + lanes[0]
	case len(lanes) > most:
		return fmt.Sprintf("partitions %s and %d more", strings.Join(lanes[:most], ", "), len(lanes)-most)
	}
	return "partitions " + strings.Join(lanes, ", ")
}
