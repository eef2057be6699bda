package config

import (
	"errors"
	"reflect"
	"runtime"
	"slices"
	"strings"
	"sync"

	"github.com/triggerd/triggerd/internal/expr"
	"github.com/triggerd/triggerd/triggers"
)

type triggerSettings struct {
	Stream string   `key:"stream,nonempty" doc:"The stream to watch. Every trigger but a schedule needs one."`
	When   string   `key:"when,nonempty" doc:"The condition. Without it every message matches."`
	Emit   string   `key:"emit,nonempty" doc:"An expression for the event's data. Without it the data is the body."`
	To     []string `key:"to,commas" doc:"The sinks that get the events. Without it they are only stored."`

	Silence   *silenceSettings   `key:"silence" doc:"Fires when a key stops sending."`
	Heartbeat *heartbeatSettings `key:"heartbeat" doc:"Fires regularly while a key's session is open."`
	Debounce  *debounceSettings  `key:"debounce" doc:"Fires with the last message of a burst."`
	Cooldown  *cooldownSettings  `key:"cooldown" doc:"Fires with the first message of a burst."`
	Batch     *batchSettings     `key:"batch" doc:"Fires with all the messages of a burst."`
	Schedule  *scheduleSettings  `key:"schedule" doc:"Fires by the clock."`
}

// kinds returns the kinds that are set, and their keys.
func (s *triggerSettings) kinds() (keys []string, kinds []triggerKind) {
	fields := reflect.ValueOf(s).Elem()
	for _, d := range declarationsOf(fields.Type()) {
		if field := fields.Field(d.field); field.Kind() == reflect.Pointer && !field.IsNil() {
			keys, kinds = append(keys, d.name), append(kinds, field.Interface().(triggerKind))
		}
	}
	return keys, kinds
}

// build fills in the trigger, or returns what is wrong with it for its stream's format.
func (s *triggerSettings) build(format triggers.Format, into *Trigger) (mistakes []*KeyError) {
	section, kind := "", triggerKind(matchSettings{})
	if keys, kinds := s.kinds(); len(kinds) > 0 {
		section, kind = keys[0], kinds[0]
	}
	err := kind.build(s.When, s.Emit, into)
	if err == nil && format == triggers.JSON {
		return nil
	}

	expressions := kind.expressions()
	for i := range expressions {
		expressions[i].key = dotted(section, expressions[i].key)
	}
	expressions = append(expressions,
		expression{"when", s.When, expr.AsCondition}, expression{"emit", s.Emit, expr.AsValue})
	for _, e := range expressions {
		if err := e.check(format); err != nil {
			mistakes = append(mistakes, &KeyError{e.key, err})
		}
	}
	for _, err := range leaves(err) {
		key, message, _ := strings.Cut(err.Error(), ": ")
		if key != "when" && key != "emit" {
			key = dotted(section, key)
		}
		if !slices.ContainsFunc(mistakes, func(m *KeyError) bool { return m.Key == key }) {
			mistakes = append(mistakes, &KeyError{key, errors.New(message)})
		}
	}
	return mistakes
}

func (e expression) check(format triggers.Format) error {
	if e.source == "" {
		return nil
	}
	return expr.Check(e.source, e.role, expr.Format(format))
}

// checkShape reports a trigger with too many kinds, or with a stream where it should have none, or the reverse.
func (l *loader) checkShape(n *node, key string, s *triggerSettings) {
	if kinds, _ := s.kinds(); len(kinds) > 1 {
		l.report(n.placeOf(kinds[1]), key, "has both %s and %s; a trigger is of one kind", kinds[0], kinds[1])
	}
	switch explained := l.mistaken[dotted(key, "stream")] || l.mistaken[dotted(key, "schedule")]; {
	case s.Schedule != nil && s.Stream != "":
		l.report(n.placeOf("stream"), dotted(key, "stream"), "a schedule watches no stream")
	case s.Schedule == nil && s.Stream == "" && !explained && (n.kind == mapping || n.kind == null):
		l.report(n.place, key, `"stream" is required`)
	}
}

func (l *loader) triggers(section named, streams []Stream, sinks []Sink) []Trigger {
	formats := map[string]triggers.Format{}
	var streamNames []string
	for _, stream := range streams {
		formats[stream.Name], streamNames = stream.Format, append(streamNames, stream.Name)
	}
	settings := make([]triggerSettings, len(section.entries))
	built := make([]Trigger, len(settings))
	redact := func(text string) string { return l.redacted(errors.New(text)) }
	for i, e := range section.entries {
		if l.hasTooManyMistakes() {
			return built
		}
		key := dotted("triggers", e.key)
		l.decodeSection(e.value, key, &settings[i])
		l.checkShape(e.value, key, &settings[i])
		l.checkSinkNames(e.value.placeOf("to"), dotted(key, "to"), settings[i].To, sinks)
		built[i] = Trigger{
			Name: e.key, Kind: "match", Stream: settings[i].Stream, To: settings[i].To,
			Definition: definitionOf(e.value), Digest: l.digestOf(e.value), Selection: settings[i].selection(redact),
		}
		if kinds, _ := settings[i].kinds(); len(kinds) > 0 {
			built[i].Kind = kinds[0]
		}
		name, n := settings[i].Stream, e.value.find("stream")
		// With no streams at all for a reason already given, every trigger would repeat it.
		if _, known := formats[name]; !known && name != "" && (len(streams) > 0 || !l.mistaken["streams"]) {
			l.report(n.place, dotted(key, "stream"), "%s names no stream%s", n.shown(), advice(name, streamNames))
		}
	}

	mistakes := make([][]*KeyError, len(settings))
	var workers sync.WaitGroup
	count := min(runtime.GOMAXPROCS(0), len(settings))
	for first := range count {
		workers.Go(func() {
			for i := first; i < len(settings); i += count {
				mistakes[i] = settings[i].build(formats[settings[i].Stream], &built[i])
			}
		})
	}
	workers.Wait()

	for i, e := range section.entries {
		for _, mistake := range mistakes[i] {
			key := "triggers." + e.key + "." + mistake.Key
			if n := e.value.find(strings.Split(mistake.Key, ".")...); n != nil && !l.mistaken[key] {
				l.reportExpression(n, key, mistake.Err)
			} else if !l.mistaken[key] {
				l.report(e.value.placeOf(mistake.Key), key, "%s", l.redacted(mistake.Err))
			}
		}
	}
	return built
}

// reportExpression reports each mistake in the expression at n, on its own line if the expression is a | block.
func (l *loader) reportExpression(n *node, key string, err error) {
	for _, err := range leaves(err) {
		at := n.place
		if mistake, ok := errors.AsType[*expr.Mistake](err); ok && n.block && mistake.Line > 0 {
			at.line += mistake.Line
			err = &expr.Mistake{Line: 1, Column: mistake.Column, Message: mistake.Message}
		}
		l.report(at, key, "%s", l.redacted(err))
	}
}
