package main

import (
	"fmt"
	"iter"
	"math/rand/v2"
	"strconv"
	"strings"
)

// A shape is an ordinary condition, as triggerd, Event Ruler and Quamina write it. @ stands for a trigger's number.
type shape struct {
	name, condition string
	ruler, quamina  string // quamina is empty if it has no such pattern
}

var shapes = []shape{
	{"equality", `body.tenant == "t@"`, `{"tenant":["t@"]}`, `{"tenant":["t@"]}`},
	{"range", `body.amount >= @0 && body.amount <= @9`, `{"amount":[{"numeric":[">=",@0,"<=",@9]}]}`, ""},
	{"suffix", `body.path.endsWith(".x@")`, `{"path":[{"suffix":".x@"}]}`, `{"path":[{"wildcard":"*.x@"}]}`},
	{"substring", `body.path.contains("/@/")`, `{"path":[{"wildcard":"*/@/*"}]}`, `{"path":[{"wildcard":"*/@/*"}]}`},
	{"array", `"g@" in body.tags`, `{"tags":["g@"]}`, `{"tags":["g@"]}`},
	{"objects", `body.items.exists(i, i.sku == "s@")`, `{"items":{"sku":["s@"]}}`, `{"items":{"sku":["s@"]}}`},
	{
		"anycase", `body.email.lowerAscii() == "u@#example.com"`,
		`{"email":[{"equals-ignore-case":"u@#example.com"}]}`, `{"email":[{"equals-ignore-case":"u@#example.com"}]}`,
	},
	// The peers get the prefix that the pattern amounts to.
	{"pattern", `body.path.matches("^/d/@/.*")`, `{"path":[{"prefix":"/d/@/"}]}`, `{"path":[{"prefix":"/d/@/"}]}`},
}

// mixed is the name for all the shapes in turn.
const mixed = "mixed"

func shapeNames() (names []string) {
	for _, s := range shapes {
		names = append(names, s.name)
	}
	return append(names, mixed)
}

// A shapedWork is triggers of one shape, and messages of which every so many match exactly one of them.
type shapedWork struct {
	Shape                     string
	Triggers, Messages, Every int
}

func (w shapedWork) String() string {
	return fmt.Sprintf("%d triggers, %s, %d messages, 1 in %d fires", w.Triggers, w.Shape, w.Messages, w.Every)
}

func (w shapedWork) events() int { return (w.Messages + w.Every - 1) / w.Every }

// numbered fills in a template, in which # stands for the @ of an address.
func numbered(template string, number int) string {
	return strings.ReplaceAll(strings.ReplaceAll(template, "@", strconv.Itoa(number)), "#", "@")
}

// written returns every trigger in one of the languages. Their numbers are even, so the values that none wants lie
// between those that some do, and are no quicker to rule out.
func (w shapedWork) written(language func(shape) string) []string {
	var templates []string
	for _, s := range shapes {
		if (w.Shape == mixed || w.Shape == s.name) && language(s) != "" {
			templates = append(templates, language(s))
		}
	}
	texts := make([]string, w.Triggers)
	for k := range texts {
		texts[k] = numbered(templates[k%len(templates)], 2*k+2)
	}
	return texts
}

func (w shapedWork) conditions() []string {
	return w.written(func(s shape) string { return s.condition })
}

// bodies yields the same messages on every call, whatever the shape.
func (w shapedWork) bodies() iter.Seq[[]byte] {
	const fields = `"type":"order.created","tenant":"t@","amount":@5,"path":"/d/@/report.x@","email":"U@#Example.com",` +
		`"tags":["new","g@"],"items":[{"sku":"box","quantity":1},{"sku":"s@","quantity":2}],"note":"`
	return func(yield func([]byte) bool) {
		random := rand.New(rand.NewPCG(1, 2))
		for i := range w.Messages {
			number := 2*random.IntN(w.Triggers) + 2
			if i%w.Every != 0 {
				number++
			}
			body := fmt.Appendf(make([]byte, 0, bodyBytes), `{"id":%d,%s`, i, numbered(fields, number))
			for len(body) < bodyBytes-len(`"}`) {
				body = append(body, 'a'+byte(random.IntN(26)))
			}
			if !yield(append(body, `"}`...)) {
				return
			}
		}
	}
}
