package redisstream

import (
	"context"
	_ "embed"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"
)

//go:embed survey.lua
var surveyScript string

// What the source must remember it keeps inside the stream, where that needs no other key and is lost only with it.
const (
	// epochGroup reads nothing. Its position is a random number past every entry, which tells a stream from an earlier
	// one of the same name. Only streams whose publishers choose the IDs have it.
	epochGroup  = "triggerd-epoch"
	epochPrefix = "9000000000000000000-"
	// noticePrefix starts the name of a consumer that stands for a loss: count:after:upTo follows.
	noticePrefix = "triggerd-lost:"
)

// forgetAfterLeases is how long a consumer with nothing pending is idle before it is removed from the group.
const forgetAfterLeases = 10

// A surveyMode says what a survey may change.
type surveyMode string

const (
	looking   surveyMode = "look"
	repairing surveyMode = "repair"
	// saving also writes down the group's count of entries read, which Redis 7.0 leaves out of its log and its replicas.
	saving surveyMode = "save"
)

// A survey is what the server says of the stream and the group.
type survey struct {
	// missing is set if there is no group, and then nothing else is known. created is set if the survey made it.
	missing, created bool
	// replaced is set if the stream is not, or is an older state of, the one in which the horizon was seen.
	replaced bool
	// end is the last entry ever added, delivered the last that the group has read, and oldest the first that it has
	// yet to acknowledge.
	end, delivered, oldest entryID
	// unread is negative if it is unknown.
	unread, pending int64
	// unreported is set while a loss has yet to be reported, by any consumer.
	unreported bool
	notices    []string
	epoch      string
	// markers holds how long each store's consumer has been idle.
	markers map[string]time.Duration
}

// Where a survey begins a group that is missing, other than after an ID.
const fromStart, fromEnd = "0", "$"

func (s *source) survey(ctx context.Context, through redis.Cmdable, mode surveyMode, from string) *redis.Cmd {
	s.mu.Lock()
	knownEnd := s.horizon.end
	s.mu.Unlock()
	return through.Eval(ctx, surveyScript, []string{s.config.Stream}, s.config.Group, string(mode), from,
		knownEnd.String(), forgetAfterLeases*s.config.Lease.Milliseconds(), noticePrefix,
		epochGroup, fmt.Sprint(epochPrefix, rand.Int64N(1e12)),
		storePrefix, s.storeMarker(), s.config.tick().Milliseconds())
}

func parseSurvey(command *redis.Cmd) (survey, error) {
	reply, err := command.Slice()
	if err != nil {
		return survey{}, err
	}
	values := map[any]any{}
	for i := 0; i+1 < len(reply); i += 2 {
		values[reply[i]] = reply[i+1]
	}
	id := func(name string, otherwise entryID) entryID {
		text, given := values[name].(string)
		if !given {
			return otherwise
		}
		id, idErr := parseID(text)
		err = errors.Join(err, idErr)
		return id
	}
	found := survey{
		missing: values["missing"] != nil, created: values["created"] != nil, replaced: values["replaced"] != nil,
		end: id("end", entryID{}), delivered: id("delivered", entryID{}), oldest: id("oldest", never),
		unreported: values["unreported"] != nil,
	}
	found.unread, _ = values["unread"].(int64)
	found.pending, _ = values["pending"].(int64)
	epoch, _ := values["epoch"].(string)
	found.epoch = strings.TrimPrefix(epoch, epochPrefix)
	notices, _ := values["notices"].([]any)
	for _, notice := range notices {
		name, _ := notice.(string)
		found.notices = append(found.notices, name)
	}
	markers, _ := values["markers"].([]any)
	found.markers = map[string]time.Duration{}
	for i := 0; i+1 < len(markers); i += 2 {
		name, _ := markers[i].(string)
		idle, _ := markers[i+1].(int64)
		found.markers[name] = time.Duration(idle) * time.Millisecond
	}
	return found, err
}
