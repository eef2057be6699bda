// Package compat tests that the exported Go API keeps what has been recorded of it.
package compat

import (
	"fmt"
	"go/ast"
	"go/importer"
	"go/parser"
	"go/token"
	"go/types"
	"io"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/triggerd/triggerd/internal/testing/surface"
)

const module = "github.com/triggerd/triggerd/"

func TestExportedAPIKeepsItsRecord(t *testing.T) {
	list := exec.CommandContext(t.Context(), "go", "list", "-export", "-f={{.ImportPath}} {{.Name}} {{.Export}} {{.Dir}}",
		module+"...")
	list.Stderr = os.Stderr
	output, err := list.Output()
	if err != nil {
		t.Fatal(err)
	}
	exports := map[string]string{}
	var public []string
	for line := range strings.Lines(string(output)) {
		fields := strings.SplitN(strings.TrimSpace(line), " ", 4)
		exports[fields[0]] = fields[2]
		if fields[1] != "main" && !notPublic.MatchString(fields[0]) {
			public = append(public, fields[0])
			_, _ = os.ReadDir(fields[3]) // so that go test does not reuse its result after a change there
		}
	}
	compiled := importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) {
		return os.Open(exports[path])
	})
	var lines []string
	for _, path := range public {
		pkg, err := compiled.Import(path)
		if err != nil {
			t.Fatal(err)
		}
		lines = append(lines, describe(pkg)...)
	}
	surface.Check(t, "go.txt", lines)
}

var notPublic = regexp.MustCompile(`/(internal|examples)(/|$)`)

// describe gives a line for each thing that a program can depend on. An interface is one line, since a method more
// breaks its implementations; a struct has one for each field, since a field more breaks nothing.
func describe(pkg *types.Package) (lines []string) {
	say := func(format string, args ...any) {
		lines = append(lines, strings.TrimPrefix(pkg.Path(), module)+": "+fmt.Sprintf(format, args...))
	}
	for _, name := range pkg.Scope().Names() {
		switch object := pkg.Scope().Lookup(name); object := object.(type) {
		case *types.Const:
			if object.Exported() {
				say("const %s %s = %s", name, spell(object.Type()), object.Val().ExactString())
			}
		case *types.TypeName:
			if object.Exported() {
				describeType(name, types.Unalias(object.Type()), say)
			}
		default:
			if object.Exported() {
				say("%s %s", name, spell(object.Type()))
			}
		}
	}
	return lines
}

// isHandle reports a struct that has methods and is only used through a pointer, so that nobody compares its values.
func isHandle(t types.Type) bool {
	fields, isStruct := t.Underlying().(*types.Struct)
	return isStruct && types.NewMethodSet(t).Len() < types.NewMethodSet(types.NewPointer(t)).Len() &&
		!slices.ContainsFunc(slices.Collect(fields.Fields()), (*types.Var).Exported)
}

func describeType(name string, t types.Type, say func(string, ...any)) {
	if types.Comparable(t) && !isHandle(t) {
		say("type %s is comparable", name)
	}
	switch underlying := t.Underlying().(type) {
	case *types.Interface:
		var methods []string
		for method := range underlying.Methods() {
			methods = append(methods, method.Name()+strings.TrimPrefix(spell(method.Type()), "func"))
		}
		say("type %s interface { %s }", name, strings.Join(methods, "; "))
		return
	case *types.Struct:
		say("type %s struct", name)
		for i := range underlying.NumFields() {
			if field := underlying.Field(i); field.Exported() {
				say("%s", strings.TrimSpace(fmt.Sprintf("%s.%s %s %s", name, field.Name(), spell(field.Type()), underlying.Tag(i))))
			}
		}
	default:
		say("type %s %s", name, spell(underlying))
	}
	for receiver, t := range map[string]types.Type{name: t, "(*" + name + ")": types.NewPointer(t)} {
		for method := range types.NewMethodSet(t).Methods() {
			if method.Obj().Exported() {
				say("%s.%s %s", receiver, method.Obj().Name(), spell(method.Type()))
			}
		}
	}
}

// spell leaves out the names of parameters and results, which no caller depends on.
func spell(t types.Type) string {
	return types.TypeString(unnamed(t), func(p *types.Package) string { return strings.TrimPrefix(p.Path(), module) })
}

func unnamed(t types.Type) types.Type {
	signature, ok := t.(*types.Signature)
	if !ok {
		return t
	}
	strip := func(tuple *types.Tuple) *types.Tuple {
		var stripped []*types.Var
		for v := range tuple.Variables() {
			stripped = append(stripped, types.NewParam(token.NoPos, nil, "", unnamed(v.Type())))
		}
		return types.NewTuple(stripped...)
	}
	params, results := strip(signature.Params()), strip(signature.Results())
	return types.NewSignatureType(nil, nil, nil, params, results, signature.Variadic())
}

func TestWhatCountsAsABreak(t *testing.T) {
	const before = `package p
		const Limit = 1
		type Options struct{ Size int }
		type Source interface{ Poll() error }
		func (Options) Check(strict bool) error { return nil }`
	describeSource := func(source string) []string {
		files := token.NewFileSet()
		file, err := parser.ParseFile(files, "p.go", source, 0)
		if err != nil {
			t.Fatal(err)
		}
		pkg, err := new(types.Config).Check("p", files, []*ast.File{file}, nil)
		if err != nil {
			t.Fatal(err)
		}
		return describe(pkg)
	}
	for change, breaks := range map[[2]string]bool{
		{"Size int", "Size, Depth int"}:                false,
		{"strict bool", "hard bool"}:                   false,
		{"const", "func New() {}; const"}:              false,
		{"Size int", "Size int64"}:                     true,
		{"Size int", "size int"}:                       true,
		{"Size int", "Size int; Names []string"}:       true,
		{"= 1", "= 2"}:                                 true,
		{"Poll() error", "Poll() error; Close() bool"}: true,
		{"(Options)", "(*Options)"}:                    true,
		{"strict bool", "strict ...bool"}:              true,
	} {
		after := strings.Replace(before, change[0], change[1], 1)
		if broken, _ := surface.Compare(describeSource(before), describeSource(after)); slices.Equal(broken, nil) == breaks {
			t.Errorf("changing %q to %q breaks %q", change[0], change[1], broken)
		}
	}
}
