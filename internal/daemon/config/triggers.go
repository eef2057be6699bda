package config

import (
	"cmp"
	"encoding/json"
	"errors"
	"reflect"
	"slices"
	"strings"
	"unique"

	"github.com/triggerd/triggerd/internal/daemon/config/decode"
	"github.com/triggerd/triggerd/internal/expr"
	"github.com/triggerd/triggerd/internal/parallel"
	"github.com/triggerd/triggerd/triggers"
	"github.com/triggerd/triggerd/triggers/match"
)

// commonTriggerSettings are the keys that every kind of trigger has.
type commonTriggerSettings struct {
	switchSettings
	Stream string   `key:"stream,nonempty" doc:"The stream to watch. Every trigger but a schedule needs one."`
	When   string   `key:"when,nonempty" doc:"The condition. Without it every message matches."`
	Emit   string   `key:"emit,nonempty" doc:"An expression for the event's data. Without it the data is the body."`
	To     []string `key:"to,commas" doc:"The sinks that get the events. Without it they are only stored."`

	MaxSteps int `key:"max_steps" doc:"A lower limit on the work of evaluating each expression on one message."`
}

// A decodedTrigger is a trigger whose keys have been read, and whose expressions have yet to be compiled.
type decodedTrigger struct {
	common commonTriggerSettings
	// section is the key that selects its kind, and is empty for a match trigger.
	section  string
	settings TriggerSettings
	vars     *expr.Vars // which record those that it reads
}

// A triggerBuilder builds triggers, to run on streams and sinks that have been built before.
type triggerBuilder struct {
	decoder     *decode.Decoder
	kinds       []TriggerKind
	kindNames   []string
	streamNames []string
	formats     map[string]triggers.Format // by stream
	sinks       []string
	vars        *expr.Vars
	disabled    Disabled
	// redact is nil if the decoder expands nothing, so that no trigger keeps it in memory.
	redact             func(string) string
	selectionAsWritten func(*Trigger) *expr.Selection
	// allowsUnknownSinks is for a stored trigger, whose sinks may be in the files of other nodes.
	allowsUnknownSinks bool
}

func newTriggerBuilder(d *decode.Decoder, c *Config) *triggerBuilder {
	b := &triggerBuilder{
		decoder: d, kinds: c.triggerKinds, formats: map[string]triggers.Format{}, sinks: c.SinkNames(),
		vars: c.vars, disabled: c.Disabled,
	}
	if d.Expands() {
		b.redact = d.Redact
	}
	b.selectionAsWritten = selectionsAsWritten(c.vars, b.redact)
	for _, kind := range b.kinds {
		b.kindNames = append(b.kindNames, kind.Name)
	}
	for _, stream := range c.Streams {
		b.streamNames = append(b.streamNames, stream.Name)
		b.formats[stream.Name] = stream.Format
	}
	return b
}

// build returns a trigger for each entry. It empties the entries' nodes as it goes, since in a large file those take as
// much memory as the triggers that are made from them.
func (b *triggerBuilder) build(all []decode.Entry) (built, disabled []Trigger) {
	const entriesAtOnce = 1024
	built = make([]Trigger, 0, len(all))
	for some := range slices.Chunk(all, entriesAtOnce) {
		var entries []decode.Entry
		var decoded []decodedTrigger
		for _, e := range some {
			if b.decoder.HasTooManyMistakes() {
				return built, disabled
			}
			b.decoder.TakeUsage()
			t := b.describeIfDisabled(e)
			if t.Disabled != "" {
				disabled = append(disabled, t)
				continue
			}
			entries, decoded = append(entries, e), append(decoded, b.decodeKeys(e))
			built = append(built, b.describe(e, &decoded[len(decoded)-1], t.Definition))
		}
		b.compileAll(entries, decoded, built[len(built)-len(entries):])
		for _, e := range entries {
			*e.Value = decode.Node{}
		}
	}
	return built, disabled
}

// compileAll is the slow part, so it runs on several cores. The decoder is not safe for that, so the keys are decoded
// before it and its mistakes are reported after it.
func (b *triggerBuilder) compileAll(entries []decode.Entry, decoded []decodedTrigger, built []Trigger) {
	mistakes := make([][]*decode.KeyError, len(entries))
	parallel.Blocks(len(entries), 1, parallel.Workers(len(entries), 1), func(_, i, _ int) bool {
		mistakes[i] = decoded[i].compile(b.formats[built[i].Stream], &built[i])
		return true
	})
	for i, e := range entries {
		b.reportCompileMistakes(e, mistakes[i])
		built[i].Digest = built[i].Digest.with(decoded[i].vars.Used())
		built[i].Warnings = expressionWarnings(b.decoder, e.Value, decoded[i].vars)
	}
}

// decodeKeys reads a trigger's keys, and checks the names in them.
func (b *triggerBuilder) decodeKeys(e decode.Entry) decodedTrigger {
	d, n, key := b.decoder, e.Value, decode.Dotted("triggers", e.Key)
	t := decodedTrigger{settings: matchSettings{}, vars: b.vars.Watching()}
	d.Section(n, key, &t.common, b.kindNames...)
	var given []TriggerKind
	for _, kind := range b.kinds {
		section := n.Find(kind.Name)
		if section == nil {
			continue
		}
		settings := kind.New()
		if !d.OptionalSection(section, decode.Dotted(key, kind.Name), settingsOf(settings)) {
			continue
		}
		if len(given) == 0 {
			t.section, t.settings = kind.Name, settings
		}
		given = append(given, kind)
	}
	if len(given) > 1 {
		d.Report(n.PlaceOf(given[1].Name), key, "has both %s and %s; a trigger is of one kind", given[0].Name, given[1].Name)
	}
	b.checkHasStream(n, key, given, t.common.Stream)
	if !b.allowsUnknownSinks {
		checkSinkNames(d, n.PlaceOf("to"), decode.Dotted(key, "to"), t.common.To, b.sinks)
	}
	b.checkStreamName(n.Find("stream"), decode.Dotted(key, "stream"), t.common.Stream)
	return t
}

// checkHasStream reports a trigger that lacks the key "stream", or has it although its kind takes none.
func (b *triggerBuilder) checkHasStream(n *decode.Node, key string, given []TriggerKind, stream string) {
	d := b.decoder
	if i := slices.IndexFunc(given, func(kind TriggerKind) bool { return !kind.TakesStreamKey() }); i >= 0 {
		if stream != "" {
			d.Report(n.PlaceOf("stream"), decode.Dotted(key, "stream"), "a %s watches no stream", given[i].Name)
		}
		return
	}
	if stream != "" || n.Kind != decode.Mapping && n.Kind != decode.Null {
		return
	}
	// A misspelt "stream", or a misspelt kind that needs none, has been reported and is the same mistake.
	misspelt := d.Mistaken(decode.Dotted(key, "stream")) || slices.ContainsFunc(b.kinds, func(kind TriggerKind) bool {
		return !kind.TakesStreamKey() && d.Mistaken(decode.Dotted(key, kind.Name))
	})
	if !misspelt {
		d.Report(n.Place, key, `"stream" is required`)
	}
}

// checkStreamName reports a name, written at n, that is not a stream's. If there are no streams at all, for a reason
// that has been reported, it says nothing, since every trigger would repeat the same.
func (b *triggerBuilder) checkStreamName(n *decode.Node, key, name string) {
	if _, known := b.formats[name]; known || name == "" || len(b.formats) == 0 && b.decoder.Mistaken("streams") {
		return
	}
	b.decoder.Report(n.Place, key, "%s names no stream%s", n.Shown(), decode.Advice(name, b.streamNames))
}

// describe returns all of a trigger but what compile adds.
func (b *triggerBuilder) describe(e decode.Entry, t *decodedTrigger, definition json.RawMessage) Trigger {
	return Trigger{
		Name: e.Key, Kind: cmp.Or(t.section, matchKind), Stream: unique.Make(t.common.Stream).Value(), To: t.common.To,
		Definition: definition, Digest: digestOf(b.decoder, e.Value), Secrets: Digest(b.decoder.TakeUsage().Secrets),
		selection: b.selectionOf(e, t),
	}
}

// selectionOf returns the function behind [Trigger.Selection].
func (b *triggerBuilder) selectionOf(e decode.Entry, t *decodedTrigger) func(*Trigger) *expr.Selection {
	selector, selects := t.settings.(Selector)
	if when := e.Value.Find("when"); !selects && when.Given() && when.Variable == "" && when.Text == t.common.When {
		return b.selectionAsWritten
	}
	selection := &expr.Selection{When: t.common.When, Vars: t.vars, Redact: b.redact}
	if selects {
		selector.Select(selection)
	}
	return func(*Trigger) *expr.Selection { return selection }
}

// selectionsAsWritten returns a function that takes a trigger's condition from its definition. Most triggers can share
// that, and so keep nothing of their own for the sake of being explained.
func selectionsAsWritten(vars *expr.Vars, redact func(string) string) func(*Trigger) *expr.Selection {
	return func(t *Trigger) *expr.Selection {
		var written struct{ When json.RawMessage }
		_ = json.Unmarshal(t.Definition, &written) // It was written as JSON.
		when := string(written.When)               // true and false have no quotes
		_ = json.Unmarshal(written.When, &when)
		return &expr.Selection{When: when, Vars: vars.Unused(), Redact: redact}
	}
}

// compile fills in the trigger that runs, or returns what is wrong with it for its stream's format.
func (t *decodedTrigger) compile(format triggers.Format, into *Trigger) (mistakes []*decode.KeyError) {
	env := TriggerEnvironment{
		When: t.common.When, Emit: t.common.Emit, MaxSteps: t.common.MaxSteps, Vars: (*match.Vars)(t.vars), Format: format,
	}
	built, err := t.settings.Build(env)
	into.Trigger, into.Clock = built.Trigger, built.Clock
	if _, isUsers := t.settings.(adapter); isUsers {
		settings := t.settings
		into.rebuild = func() (BuiltTrigger, error) { return settings.Build(env) }
	} else if err == nil && format == triggers.JSON { // a built-in kind compiles for JSON, so there is nothing to find
		return nil
	}

	// Checking each expression alone finds all their mistakes, with their positions, where Build may stop at the first.
	expressions := t.settings.Expressions()
	for i := range expressions {
		expressions[i].Key = decode.Dotted(t.section, expressions[i].Key)
	}
	expressions = append(expressions,
		Expression{"when", t.common.When, expr.AsCondition}, Expression{"emit", t.common.Emit, expr.AsValue})
	for _, e := range expressions {
		if err := e.check(format, t.vars); err != nil {
			mistakes = append(mistakes, &decode.KeyError{Key: e.Key, Err: err})
		}
	}
	for _, err := range decode.Leaves(err) {
		mistake := t.locate(err)
		repeats := slices.ContainsFunc(mistakes, func(m *decode.KeyError) bool { return m.Key == mistake.Key })
		if !repeats || mistake.Key == t.section {
			mistakes = append(mistakes, mistake)
		}
	}
	return mistakes
}

// passedOnKeys are the common keys that a kind is given, and so may find mistakes in.
var passedOnKeys = []string{"when", "emit", "max_steps"}

// locate places an error from Build at the key that it names, or else at the kind's section.
func (t *decodedTrigger) locate(err error) *decode.KeyError {
	key, message, _ := strings.Cut(err.Error(), ": ")
	cause := errors.New(message)
	keyed, named := errors.AsType[*decode.KeyError](err)
	if named {
		key, cause = keyed.Key, keyed.Err
	}
	isKey := func(k decode.Key) bool { return k.Path == key }
	switch {
	case slices.Contains(passedOnKeys, key):
		return &decode.KeyError{Key: key, Err: cause}
	case named, slices.ContainsFunc(decode.Keys("", reflect.TypeOf(settingsOf(t.settings))), isKey):
		return &decode.KeyError{Key: decode.Dotted(t.section, key), Err: cause}
	}
	return &decode.KeyError{Key: t.section, Err: err}
}

func (e Expression) check(format triggers.Format, vars *expr.Vars) error {
	if e.Source == "" {
		return nil
	}
	return expr.Check(e.Source, e.Role, expr.FormatOf(format), vars)
}

func (b *triggerBuilder) reportCompileMistakes(e decode.Entry, mistakes []*decode.KeyError) {
	d := b.decoder
	for _, mistake := range mistakes {
		key := "triggers." + e.Key + "." + mistake.Key
		if d.Mistaken(key) {
			continue
		}
		if n := e.Value.Find(strings.Split(mistake.Key, ".")...); n != nil {
			reportExpression(d, n, key, mistake.Err)
		} else {
			d.Report(e.Value.PlaceOf(mistake.Key), key, "%s", d.Redact(mistake.Err.Error()))
		}
	}
}

// reportExpression reports each mistake in the expression at n, on its own line if the expression is a | block.
func reportExpression(d *decode.Decoder, n *decode.Node, key string, err error) {
	for _, err := range decode.Leaves(err) {
		at := n.Place
		if mistake, ok := errors.AsType[*expr.Mistake](err); ok && n.Block && mistake.Line > 0 {
			at.Line += mistake.Line
			err = &expr.Mistake{Line: 1, Column: mistake.Column, Message: mistake.Message}
		}
		d.Report(at, key, "%s", d.Redact(err.Error()))
	}
}
