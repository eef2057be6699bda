package expr

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"

	"cel.dev/cel-go/cel"
	"cel.dev/cel-go/checker"
	"cel.dev/cel-go/common/decls"
	"cel.dev/cel-go/common/functions"
	"cel.dev/cel-go/common/operators"
	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/ext"
	"cel.dev/cel-go/parser"
)

// A language is the dialect of CEL that we accept: its syntax, declarations and functions.
type language struct {
	env       *cel.Env
	parser    *parser.Parser
	functions map[string]*decls.FunctionDecl
	bindings  map[string]*functions.Overload // by overload ID, and by function name for dispatch at run time
	names     []string                       // of functions and macros, to suggest
	checkers  sync.Map                       // scope to *checker.Env
}

// A scope selects the declarations that an expression is checked against.
type scope struct {
	format Format
	// mixedBranches lets the branches of ?: differ in type, at the price of forgetting the type of the result.
	mixedBranches bool
}

var theLanguage = sync.OnceValue(func() *language {
	env := must(cel.NewEnv(append(ownFunctions(), cel.OptionalTypes(), ext.Bindings(), ext.Encoders(), ext.Lists(),
		ext.Math(), ext.Regex(), ext.Sets(), ext.Strings(), ext.TwoVarComprehensions())...))
	l := &language{env: env, functions: env.Functions(), bindings: map[string]*functions.Overload{}}
	l.parser = must(parser.NewParser(parser.Macros(env.Macros()...), parser.EnablePrattParser(true),
		parser.EnableOptionalSyntax(true), parser.EnableIdentEscapeSyntax(true), parser.EnableVariadicOperatorASTs(true)))
	for name, function := range l.functions {
		for _, binding := range must(function.Bindings()) {
			l.bindings[binding.Operator] = binding
		}
		l.names = append(l.names, name)
	}
	for _, macro := range env.Macros() {
		l.names = append(l.names, macro.Function())
	}
	l.names = slices.DeleteFunc(l.names, func(name string) bool { return strings.ContainsAny(name, "@_") })
	slices.Sort(l.names)
	return l
})

func (l *language) checker(s scope) *checker.Env {
	if env, ok := l.checkers.Load(s); ok {
		return env.(*checker.Env)
	}
	env := must(checker.NewEnv(l.env.Container, l.env.CELTypeProvider(), checker.CrossTypeNumericComparisons(true)))
	mustDo(env.AddIdents(l.env.Variables()...))
	for _, name := range s.format.variables() {
		mustDo(env.AddIdents(decls.NewVariable(name, variableNamed(name).typeIn(s.format))))
	}
	mustDo(env.AddIdents(decls.NewVariable(varsName, types.NewMapType(types.StringType, types.DynType))))
	declared := maps.Clone(l.functions)
	for _, function := range l.widened(s) {
		declared[function.Name()] = function
	}
	for _, function := range declared {
		if !function.IsDeclarationDisabled() {
			mustDo(env.AddFunctions(function))
		}
	}
	l.checkers.Store(s, env)
	return env
}

// widened declares the operators that accept more here than in plain CEL.
func (l *language) widened(s scope) []*decls.FunctionDecl {
	overload := func(name string, result *types.Type, args ...*types.Type) decls.FunctionOpt {
		return decls.Overload(fmt.Sprint(name, args), args, result)
	}
	dyn, boolean := types.DynType, types.BoolType
	// The compiler refuses the comparisons that could never hold.
	widened := []*decls.FunctionDecl{
		must(decls.NewFunction(operators.Equals, overload("==", boolean, dyn, dyn))),
		must(decls.NewFunction(operators.NotEquals, overload("!=", boolean, dyn, dyn))),
		must(decls.NewFunction(operators.In,
			overload("in", boolean, dyn, types.NewListType(dyn)), overload("in", boolean, dyn, types.NewMapType(dyn, dyn)))),
	}
	if s.mixedBranches {
		widened = append(widened, must(decls.NewFunction(operators.Conditional, overload("?", dyn, boolean, dyn, dyn))))
	}
	numeric := []*types.Type{types.IntType, types.UintType, types.DoubleType}
	for name := range arithmeticOperators {
		var overloads []decls.FunctionOpt
		for _, o := range l.functions[name].OverloadDecls() {
			if !isNumeric(o.ResultType()) {
				overloads = append(overloads, overload(name, o.ResultType(), o.ArgTypes()...))
			}
		}
		for _, left := range numeric {
			for _, right := range numeric {
				result := dyn
				if left == types.DoubleType || right == types.DoubleType {
					result = types.DoubleType
				} else if left == right {
					result = left
				}
				overloads = append(overloads, overload(name, result, left, right))
			}
		}
		widened = append(widened, must(decls.NewFunction(name, overloads...)))
	}
	return widened
}

func isNumeric(t *types.Type) bool { return isInteger(t) || t.Kind() == types.DoubleKind }

func isInteger(t *types.Type) bool { return t.Kind() == types.IntKind || t.Kind() == types.UintKind }

func isDynamic(t *types.Type) bool { return t.Kind() == types.DynKind || t.Kind() == types.AnyKind }

// must and mustDo are for declarations, which are fixed and so fail in every test if they fail at all.
func must[T any](value T, err error) T {
	mustDo(err)
	return value
}

func mustDo(err error) {
	if err != nil {
		panic(err)
	}
}
