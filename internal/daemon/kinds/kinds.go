// Package kinds turns the kinds that a program names into the options that its configuration is loaded with.
//
// The public kind.Kind is declared as this package's [Kind], so the two convert to each other. That lets the built-in
// packages make one from internal types, and keeps those types out of the API.
package kinds

import (
	"errors"
	"slices"

	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/daemon/kinds/stores"
)

// A Kind is one kind of source, decoder, sink, trigger or store.
type Kind definition

type definition = struct {
	role, name string
	addTo      func(*config.Options)
}

// Broker returns a kind of source.
func Broker(name string, newSettings func() config.Broker) Kind {
	return Kind{"source", name, func(o *config.Options) {
		o.Kinds = append(o.Kinds, config.Kind{Name: name, New: newSettings})
	}}
}

// Decoder returns a kind of decoder. It has the role of a source, as either's name is a key of a stream.
func Decoder(kind config.DecoderKind) Kind {
	return Kind{"source", kind.Name, func(o *config.Options) { o.DecoderKinds = append(o.DecoderKinds, kind) }}
}

// Sink returns a kind of sink.
func Sink(name string, newSettings func() config.Destination) Kind {
	return Kind{"sink", name, func(o *config.Options) {
		o.SinkKinds = append(o.SinkKinds, config.SinkKind{Name: name, New: newSettings})
	}}
}

// Trigger returns a kind of trigger.
func Trigger(kind config.TriggerKind) Kind {
	return Kind{"trigger", kind.Name, func(o *config.Options) { o.TriggerKinds = append(o.TriggerKinds, kind) }}
}

// Store returns a kind of store.
func Store(name string, open stores.Driver) Kind {
	return Kind{"store", name, func(o *config.Options) { o.Stores[name] = open }}
}

// PostgresStore returns the kind of store whose address is a URL, which check judges when a file is loaded.
func PostgresStore(open stores.Driver, check func(url string) error) Kind {
	return Kind{"store", stores.Postgres, func(o *config.Options) {
		o.Stores[stores.Postgres], o.CheckPostgresURL = open, check
	}}
}

// Options collects the kinds in their order. The error has a line for each thing that is wrong with them.
func Options[K ~definition](all ...K) (config.Options, error) {
	options := config.Options{Stores: stores.Drivers{}}
	var errs []error
	for _, kind := range all {
		if addTo := Kind(kind).addTo; addTo != nil {
			addTo(&options)
		} else {
			errs = append(errs, errors.New("a kind is the zero Kind; make it with a function of package kind or builtin"))
		}
	}
	if len(options.Stores) == 0 {
		errs = append(errs, errors.New("no kind of store was given; pass sqlite.Store() or postgres.Store()"))
	}
	return options, errors.Join(append(errs, options.CheckKinds())...)
}

// Extend returns builtIn and then own. A built-in kind gives way to one of the same role and name, so that a program
// keeps working when a later release adds a kind with the name of one of its own.
func Extend[K ~definition](builtIn, own []K) []K {
	kept := slices.DeleteFunc(slices.Clone(builtIn), func(b K) bool {
		return slices.ContainsFunc(own, func(o K) bool {
			return Kind(o).role == Kind(b).role && Kind(o).name == Kind(b).name
		})
	})
	return append(kept, own...)
}
