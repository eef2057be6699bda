package main

import (
	"slices"
	"strings"
	"testing"
)

// A program links the modules of the packages that it imports, whatever else go.mod requires.
func TestEmbeddingTheCoreLinksNoVendorSDK(t *testing.T) {
	const own = "github.com/triggerd/triggerd"
	const backoff = "github.com/cenkalti/backoff/v5"
	for name, allowed := range map[string][]string{
		"broker": {own, backoff}, "triggers": {own, backoff}, "sink": {own, backoff, "golang.org/x/time"},
	} {
		listed := must(output(t.Context(), nil, "go", "list", "-deps", "-f={{with .Module}}{{.Path}}{{end}}", own+"/"+name))
		modules := slices.Compact(slices.Sorted(strings.FieldsSeq(string(listed))))
		if !slices.Contains(modules, own) {
			t.Fatalf("%s: go list gave %q", name, listed)
		}
		for _, module := range modules {
			if !slices.Contains(allowed, module) {
				t.Errorf("a program that embeds %s would link %s", name, module)
			}
		}
	}
}
