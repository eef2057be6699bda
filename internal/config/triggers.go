package config

import (
	"errors"
	"runtime"
	"sync"

	"github.com/triggerd/triggerd/internal/expr"
	"github.com/triggerd/triggerd/triggers"
	"github.com/triggerd/triggerd/triggers/match"
)

type triggerSettings struct {
	Stream string `key:"stream,required" doc:"The stream to watch."`
	When   string `key:"when,nonempty" doc:"The condition. Without it every message matches."`
	Emit   string `key:"emit,nonempty" doc:"An expression for the event's data. Without it the data is the body."`
}

// build returns the trigger, or a [KeyError] for each expression that is wrong for the stream's format.
func (s triggerSettings) build(format triggers.Format) (triggers.Trigger, []*KeyError) {
	trigger, err := match.New(match.Config{When: s.When, Emit: s.Emit})
	if err == nil && format == triggers.JSON {
		return trigger, nil
	}
	var mistakes []*KeyError
	check := func(key, source string, role expr.Role) {
		if source == "" {
			return
		}
		if err := expr.Check(source, role, expr.Format(format)); err != nil {
			mistakes = append(mistakes, &KeyError{key, err})
		}
	}
	check("when", s.When, expr.AsCondition)
	check("emit", s.Emit, expr.AsValue)
	if err != nil && len(mistakes) == 0 {
		mistakes = append(mistakes, &KeyError{"when", err})
	}
	return trigger, mistakes
}

func (l *loader) triggers(section named, streams []Stream) []Trigger {
	formats := map[string]triggers.Format{}
	var streamNames []string
	for _, stream := range streams {
		formats[stream.Name], streamNames = stream.Format, append(streamNames, stream.Name)
	}
	settings := make([]triggerSettings, len(section.entries))
	for i, e := range section.entries {
		key := dotted("triggers", e.key)
		l.decodeSection(e.value, key, &settings[i])
		name, n := settings[i].Stream, e.value.find("stream")
		// With no streams at all for a reason already given, every trigger would repeat it.
		if _, known := formats[name]; !known && name != "" && (len(streams) > 0 || !l.mistaken["streams"]) {
			l.report(n.place, dotted(key, "stream"), "%s names no stream%s", n.shown(), advice(name, streamNames))
		}
	}

	built := make([]Trigger, len(settings))
	mistakes := make([][]*KeyError, len(settings))
	var workers sync.WaitGroup
	count := min(runtime.GOMAXPROCS(0), len(settings))
	for first := range count {
		workers.Go(func() {
			for i := first; i < len(settings); i += count {
				built[i] = Trigger{Name: section.entries[i].key, Stream: settings[i].Stream}
				built[i].Trigger, mistakes[i] = settings[i].build(formats[settings[i].Stream])
			}
		})
	}
	workers.Wait()

	for i, e := range section.entries {
		for _, mistake := range mistakes[i] {
			l.reportExpression(e.value.find(mistake.Key), "triggers."+e.key+"."+mistake.Key, mistake.Err)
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
