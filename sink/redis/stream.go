package redis

import (
	"context"
	"maps"
	"regexp"
	"slices"

	"github.com/redis/go-redis/v9"

	"github.com/triggerd/triggerd/internal/conn/redisconn"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/sink"
	"github.com/triggerd/triggerd/sink/internal/sinkkit"
)

var defaultFields = map[string]func(persist.Event) ([]byte, error){
	"id":         func(e persist.Event) ([]byte, error) { return e.ID.MarshalText() },
	"trigger":    func(e persist.Event) ([]byte, error) { return []byte(e.Trigger), nil },
	"stream":     func(e persist.Event) ([]byte, error) { return []byte(e.Stream), nil },
	"message_id": func(e persist.Event) ([]byte, error) { return []byte(e.MessageID), nil },
	"key":        func(e persist.Event) ([]byte, error) { return e.Key, nil },
	"time": func(e persist.Event) ([]byte, error) {
		return e.Time.UTC().AppendFormat(nil, "2006-01-02T15:04:05.000Z"), nil
	},
	"data": sinkkit.Data,
}

// addOnce adds the entries whose IDs are not in the sorted set. The set is bounded by count and not by age, since what
// comes again is the last few batches, however long the sender was away. An ID is noted after its entry, so a script
// that fails half way loses nothing. The first ZADD changes nothing: it stops a user who may not note IDs before any
// entry is added, which each retry would add again.
//
// KEYS are the stream and the set. ARGV is the set's size, the stream's or 0, the number of arguments to an event, and
// then for each event its ID, names and values.
var addOnce = redis.NewScript(`
local width = tonumber(ARGV[3])
redis.call('ZADD', KEYS[2], 'XX', 0, '')
local serial = tonumber(redis.call('ZRANGE', KEYS[2], -1, -1, 'WITHSCORES')[2] or 0)
for i = 4, #ARGV, width do
  if not redis.call('ZSCORE', KEYS[2], ARGV[i]) then
    if ARGV[2] == '0' then
      redis.call('XADD', KEYS[1], '*', unpack(ARGV, i + 1, i + width - 1))
    else
      redis.call('XADD', KEYS[1], 'MAXLEN', '~', ARGV[2], '*', unpack(ARGV, i + 1, i + width - 1))
    end
    serial = serial + 1
    redis.call('ZADD', KEYS[2], serial, ARGV[i])
  end
end
return redis.call('ZREMRANGEBYRANK', KEYS[2], 0, -1 - tonumber(ARGV[1]))
`)

func (s *Sink) entries(batch *sink.Batch) (write, error) {
	var w write
	names := slices.Sorted(maps.Keys(s.config.Fields))
	width := 1 + 2*len(names)
	args := append(make([]any, 0, 3+width*len(batch.Events)),
		max(s.config.Remember, len(batch.Events)), s.config.MaxLength, width)
	for _, event := range batch.Events {
		args = append(args, event.ID.String())
		for _, name := range names {
			value, err := sinkkit.Render(name, s.config.Fields[name], nil, event)
			if err != nil {
				return w, err
			}
			args, w.longest = append(args, name, value), max(w.longest, len(value))
		}
	}
	keys := []string{s.config.Stream, deliveredKey(s.config.Stream, batch.Sink)}
	w.send = func(ctx context.Context, client *redis.Client) error {
		err := addOnce.Run(ctx, client, keys, args...).Err()
		if redisconn.IsForbidden(err, "evalsha") { // It only saves sending the script.
			return addOnce.Eval(ctx, client, keys, args...).Err()
		}
		return err
	}
	return w, nil
}

var hashTag = regexp.MustCompile(`^[^{]*\{[^}]+\}`)

// deliveredKey names the set of IDs. It is in the stream's hash slot, for a proxy in front of several shards.
func deliveredKey(stream, sinkName string) string {
	if !hashTag.MatchString(stream) {
		stream = "{" + stream + "}"
	}
	return stream + ":delivered:" + sinkName
}
