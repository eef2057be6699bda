package protobufjson

import (
	"encoding/base64"
	"fmt"
	"slices"
	"strings"
	"text/scanner"

	"github.com/bufbuild/protocompile"
	"github.com/bufbuild/protocompile/parser"
	"github.com/bufbuild/protocompile/reporter"
	"github.com/bufbuild/protocompile/walk"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
	"google.golang.org/protobuf/types/descriptorpb"

	"github.com/triggerd/triggerd/codec/internal/bounds"
)

// The compiler takes hundreds of bytes for each token, and thousands for each bracket that is open.
const (
	maxTokens  = 250_000
	maxNesting = 100
)

var errTooManyTokens = fmt.Errorf("with its imports it has more than %d tokens", maxTokens)

// A fileParser reads the files of one schema, and refuses those that would be too costly to compile.
type fileParser struct{ tokens int }

func (p *fileParser) parse(name, text string) (protocompile.SearchResult, error) {
	if serialized, err := base64.StdEncoding.DecodeString(text); err == nil && len(serialized) > 0 {
		file, err := p.parseDescriptor(name, serialized)
		return protocompile.SearchResult{Proto: file}, err
	}
	if err := p.measure(text); err != nil {
		return protocompile.SearchResult{}, fmt.Errorf("%s: %w", name, err)
	}
	mistakes := reporter.NewHandler(nil)
	tree, err := parser.Parse(name, strings.NewReader(text), mistakes)
	if err != nil {
		return protocompile.SearchResult{}, err
	}
	parsed, err := parser.ResultFromAST(tree, true, mistakes)
	if err != nil {
		return protocompile.SearchResult{}, err
	}
	dropCustomOptions(parsed.FileDescriptorProto().ProtoReflect())
	return protocompile.SearchResult{ParseResult: parsed}, walk.DescriptorProtos(parsed.FileDescriptorProto(), checkName)
}

func (p *fileParser) parseDescriptor(name string, serialized []byte) (*descriptorpb.FileDescriptorProto, error) {
	p.tokens += len(serialized) / 4
	if p.tokens > maxTokens {
		return nil, errTooManyTokens
	}
	file := new(descriptorpb.FileDescriptorProto)
	if (proto.UnmarshalOptions{DiscardUnknown: true, RecursionLimit: maxNesting}).Unmarshal(serialized, file) != nil {
		return nil, fmt.Errorf("%s is neither Protobuf's language nor a descriptor", name)
	}
	file.Name, file.SourceCodeInfo = &name, nil
	if err := walk.DescriptorProtos(file, checkName); err != nil {
		return nil, err
	}
	return file, walk.DescriptorProtos(file, fillJSONName)
}

// measure scans the text as Go, whose comments and strings end where Protobuf's do. Mistakes are left to the parser.
func (p *fileParser) measure(text string) error {
	var s scanner.Scanner
	s.Init(strings.NewReader(text))
	s.Mode = scanner.ScanIdents | scanner.ScanInts | scanner.ScanChars | scanner.ScanStrings | scanner.ScanComments
	s.Error = func(*scanner.Scanner, string) {}
	for token, depth := s.Scan(), 0; token != scanner.EOF; token = s.Scan() {
		p.tokens++
		switch token {
		case '{', '[', '<':
			depth++
		case '}', ']', '>':
			depth = max(0, depth-1)
		}
		switch {
		case p.tokens > maxTokens:
			return errTooManyTokens
		case depth > maxNesting:
			return fmt.Errorf("its nesting depth is more than %d", maxNesting)
		case token == scanner.Ident && len(s.TokenText()) > bounds.MaxNameBytes:
			return bounds.ErrNameTooLong
		}
	}
	return nil
}

func checkName(name protoreflect.FullName, _ proto.Message) error {
	if len(name) > bounds.MaxNameBytes {
		return bounds.ErrNameTooLong
	}
	return nil
}

// fillJSONName gives a field the JSON name that Python's descriptors leave out. The compiler would take them all for
// the same empty one.
func fillJSONName(_ protoreflect.FullName, element proto.Message) error {
	if f, ok := element.(*descriptorpb.FieldDescriptorProto); ok && f.JsonName == nil && f.Extendee == nil {
		f.JsonName = f.Name
	}
	return nil
}

// dropCustomOptions removes the options in parentheses, at every level. They play no part in decoding, and a registry
// takes ones that nothing defines.
func dropCustomOptions(m protoreflect.Message) {
	for f, value := range m.Range {
		switch {
		case f.Name() == "uninterpreted_option":
			list, kept := value.List(), 0
			for i := range list.Len() {
				option := list.Get(i).Message().Interface().(*descriptorpb.UninterpretedOption)
				if !slices.ContainsFunc(option.GetName(), (*descriptorpb.UninterpretedOption_NamePart).GetIsExtension) {
					list.Set(kept, list.Get(i))
					kept++
				}
			}
			list.Truncate(kept)
		case f.Message() != nil && f.IsList():
			for i := range value.List().Len() {
				dropCustomOptions(value.List().Get(i).Message())
			}
		case f.Message() != nil:
			dropCustomOptions(value.Message())
		}
	}
}
