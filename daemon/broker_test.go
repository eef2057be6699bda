package daemon

import (
	"log/slog"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/triggerd/triggerd/daemon/builtin/sqlite"
	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/daemon/config/decode"
	"github.com/triggerd/triggerd/internal/daemon/kinds"
	"github.com/triggerd/triggerd/producer"
	"github.com/triggerd/triggerd/producer/memory"
)

type shared struct {
	Inbox string `key:"inbox"`
	given Environment
}

func (s *shared) Opener(e Environment) (producer.Opener, error) {
	s.given = e
	return memory.NewQueue(memory.Options{}).Open, nil
}

func (*shared) Claims() []string { return nil }

type exclusive struct{ shared }

func (*exclusive) Exclusive() {}

func registered(t *testing.T, newBroker func() Broker) config.Kind {
	t.Helper()
	options, err := kinds.Options(kindOf("mine", newBroker), sqlite.Store())
	if err != nil {
		t.Fatal(err)
	}
	return options.Kinds[0]
}

func TestTheDaemonSeesOfABrokerWhatIsPromised(t *testing.T) {
	settings := new(shared)
	kind := registered(t, func() Broker { return settings })
	given := config.Environment{
		Stream: "s", Logger: slog.Default(), MaxBodyBytes: 7, Retention: time.Hour,
		Checkpoints: new(struct{ producer.Checkpoints }),
	}
	want := Environment{
		Stream: "s", Logger: given.Logger, MaxBodyBytes: 7, Retention: time.Hour, Checkpoints: given.Checkpoints,
	}
	if open, err := kind.New().Opener(given); open == nil || err != nil || !reflect.DeepEqual(settings.given, want) {
		t.Errorf("the broker was given %+v, and the error is %v", settings.given, err)
	}
	if _, claims := kind.New().(config.Claimer); claims {
		t.Error("a method that is not promised has an effect")
	}
	if _, alone := kind.New().(config.Exclusive); alone {
		t.Error("a broker with no method Exclusive is exclusive")
	}
	if _, alone := registered(t, func() Broker { return new(exclusive) }).New().(config.Exclusive); !alone {
		t.Error("an ExclusiveBroker is not exclusive")
	}

	options := config.Options{Kinds: []config.Kind{kind}}
	if !slices.ContainsFunc(config.Keys(options), func(k decode.Key) bool { return k.Path == "streams.NAME.mine.inbox" }) {
		t.Error("its key is not listed")
	}
	if !strings.Contains(string(config.Schema(options)), `"inbox"`) {
		t.Error("its key is not in the schema")
	}
}

func TestMainAddsBrokersAndReplacesBuiltInOnes(t *testing.T) {
	path := filepath.Join(t.TempDir(), "t.yaml")
	const file = `
streams: {a: {mine: {inbox: a}}, b: {file: {inbox: b}}, c: {directory: {path: .}}}
sinks: {s: {file: {path: out.jsonl}}}`
	if err := os.WriteFile(path, []byte(file), 0o600); err != nil {
		t.Fatal(err)
	}
	defer func(args []string) { os.Args = args }(os.Args)
	os.Args = []string{"triggerd", "check", "-c", path}
	newBroker := func() Broker { return new(shared) }
	if code := Main(Options{Brokers: map[string]func() Broker{"mine": newBroker, "file": newBroker}}); code != 0 {
		t.Errorf("the exit code is %d", code)
	}
	if code := Main(Options{Brokers: map[string]func() Broker{"mine": newBroker, "file": nil}}); code != 2 {
		t.Errorf("with a nil function, the exit code is %d", code)
	}
}
