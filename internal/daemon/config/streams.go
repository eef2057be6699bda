package config

import (
	"errors"
	"log/slog"
	"slices"

	"github.com/triggerd/triggerd/triggers"
	"github.com/triggerd/triggerd/triggers/match"
)

//nolint:lll // A tag cannot be wrapped.
type streamSettings struct {
	Format      triggers.Format `key:"format" default:"json" oneof:"json text bytes" doc:"What the bodies hold."`
	ID          string          `key:"id,nonempty" doc:"An expression for a message's identity, to merge copies that were published twice."`
	MaxBodySize Size            `key:"max_body_size" default:"16MiB" doc:"A larger body becomes a dead letter."`
	MaxDepth    int             `key:"max_depth" default:"256" max:"10000" doc:"JSON that nests deeper becomes a dead letter."`
}

// Unopened returns the stream as a runner takes it, but with no Open and no triggers yet.
func (s Stream) Unopened() triggers.Stream {
	return triggers.Stream{
		Format: s.Format, Identity: s.Identity, MaxBodyBytes: s.MaxBodyBytes, MaxDepth: s.MaxDepth,
		Triggers: map[string]triggers.Trigger{},
	}
}

func (l *loader) streams(section named) []Stream {
	var kindNames []string
	for _, kind := range l.kinds {
		kindNames = append(kindNames, kind.Name)
	}
	var streams []Stream
	claimants := map[string]string{}
	for _, e := range section.entries {
		if l.hasTooManyMistakes() {
			break
		}
		key := dotted("streams", e.key)
		var settings streamSettings
		l.decodeSection(e.value, key, &settings, kindNames...)
		stream := Stream{
			Name: e.key, Format: settings.Format, MaxBodyBytes: int(settings.MaxBodySize), MaxDepth: settings.MaxDepth,
			Digest: l.digestOf(e.value),
		}
		if settings.ID != "" {
			var err error
			stream.Identity, err = match.Identity(settings.ID, settings.Format)
			l.reportExpression(e.value.find("id"), dotted(key, "id"), err)
		}
		l.chooseKind(e.value, key, kindNames, "broker", func(kind int, n *node, section string) {
			if l.skipBrokers {
				return
			}
			stream.Kind, stream.Broker = kindNames[kind], l.kinds[kind].New()
			l.decodeSection(n, section, settingsOf(stream.Broker))
			if reader, ok := stream.Broker.(TextReader); ok && stream.Format != triggers.Bytes {
				reader.RequireUTF8()
			}
			_, err := stream.Broker.Opener(Environment{
				Stream: stream.Name, Logger: slog.New(slog.DiscardHandler), MaxBodyBytes: stream.MaxBodyBytes,
			})
			l.reportKeyErrors(n, section, err)
		})
		if claimer, ok := stream.Broker.(Claimer); ok && !l.mistaken[dotted(key, stream.Kind)] {
			for _, claim := range claimer.Claims() {
				if other, taken := claimants[claim]; taken && other != e.key {
					l.report(e.place, key, "stream %q also reads %s, so each would miss messages",
						other, l.redacted(errors.New(claim)))
				}
				claimants[claim] = e.key
			}
		}
		streams = append(streams, stream)
	}
	return streams
}

// chooseKind finds the one key of a stream or sink that names its kind, and calls build with it.
func (l *loader) chooseKind(n *node, key string, kinds []string, noun string, build func(int, *node, string)) {
	chosen := ""
	for _, e := range n.entries {
		i := slices.Index(kinds, e.key)
		if i < 0 {
			continue
		}
		if chosen != "" {
			l.report(e.place, key, "has both %s and %s; give one %s", chosen, e.key, noun)
		}
		chosen = e.key
		build(i, e.value, dotted(key, e.key))
	}
	misspelt := slices.ContainsFunc(kinds, func(kind string) bool { return l.mistaken[dotted(key, kind)] })
	if chosen == "" && !misspelt && (n.kind == mapping || n.kind == null) {
		l.report(n.place, key, "needs a %s: %s", noun, alternatives(kinds))
	}
}

// reportKeyErrors reports what a broker or destination found wrong with its section.
func (l *loader) reportKeyErrors(n *node, section string, err error) {
	for _, err := range leaves(err) {
		at, key := n.place, section
		if keyed, ok := errors.AsType[*KeyError](err); ok {
			at, key, err = n.placeOf(keyed.Key), dotted(section, keyed.Key), keyed.Err
		}
		if l.mistaken[key] {
			continue
		}
		for _, err := range leaves(err) {
			l.report(at, key, "%s", l.redacted(err))
		}
	}
}
