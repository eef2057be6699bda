package config

import (
	"path/filepath"
	"strings"

	"github.com/triggerd/triggerd/internal/daemon/config/decode"
)

// MaxTriggerSetBytes limits the text of triggers that are given together through the API or on standard input.
const MaxTriggerSetBytes = 16 << 20

var triggerSetFile = decode.FileKind{Name: "file of triggers", Keys: "triggers"}

// A TriggerSet gathers triggers that are to be stored together. As with [Config.ParseTrigger], nothing is expanded.
//
// A file of them either has the key "triggers", as an included file does, or is the keys of one trigger. That one is
// named by its key "name", or else by the file.
type TriggerSet struct {
	config  *Config
	decoder *decode.Decoder
	entries []decode.Entry
	defined map[string]decode.Place
	files   int
	values  int
	// blank is a key "triggers" with nothing after it.
	blank *decode.Place
}

// NewTriggerSet returns an empty set. textName stands for the file in the mistakes of AddText.
func (c *Config) NewTriggerSet(textName string) *TriggerSet {
	return &TriggerSet{config: c, decoder: decode.NewLiteral(textName), defined: map[string]decode.Place{}}
}

// AddFile adds the triggers of a file.
func (s *TriggerSet) AddFile(path string) {
	if s.isOverLimit() {
		return
	}
	s.files++
	s.add(s.decoder.ReadTree(path, triggerSetFile), strings.TrimSuffix(filepath.Base(path), filepath.Ext(path)))
}

// AddText is AddFile for content that is in memory.
func (s *TriggerSet) AddText(text []byte) {
	if len(text) > MaxTriggerSetBytes {
		s.decoder.Report(decode.Place{}, "", "is longer than %d MiB", MaxTriggerSetBytes>>20)
		return
	}
	s.add(s.decoder.ParseTree(text, triggerSetFile), "")
}

func (s *TriggerSet) isOverLimit() bool {
	return s.files > maxFiles || s.decoder.BytesRead() > maxTotalBytes || s.values > maxTotalValues
}

// add takes a file's tree, which is nil if it could not be read.
func (s *TriggerSet) add(root *decode.Node, fileName string) {
	if root == nil {
		return
	}
	d := s.decoder
	s.values += root.Size()
	if s.isOverLimit() {
		d.Report(root.Place, "", "with this file, the triggers pass the limit of %d files, %d MiB or %d values",
			maxFiles, maxTotalBytes>>20, maxTotalValues)
		return
	}
	for _, e := range s.entriesOf(root, fileName) {
		if first, repeated := s.defined[e.Key]; repeated {
			d.Report(e.Place, "triggers", "%q is defined twice; the first is at %s", e.Key, placeText(first))
			continue
		}
		s.defined[e.Key] = e.Place
		s.entries = append(s.entries, e)
	}
}

func (s *TriggerSet) entriesOf(root *decode.Node, fileName string) []decode.Entry {
	d := s.decoder
	hasSections := false
	for _, e := range root.Entries {
		switch decode.NearestKey(includedType, e.Key) {
		case "triggers":
			hasSections = true
		case e.Key:
			d.Report(e.Place, e.Key, "only triggers can be stored; this belongs in the configuration")
			return nil
		}
	}
	if hasSections {
		var file struct {
			Triggers decode.Named `key:"triggers"`
		}
		d.Section(root, "", &file)
		if section := root.Find("triggers"); section != nil && section.Kind == decode.Null {
			s.blank = &section.Place
		}
		return file.Triggers.Entries
	}
	only := decode.Entry{Place: root.Place, Key: fileName, Value: root}
	if name := root.Find("name"); name.Given() {
		only.Key = name.Text
	}
	if only.Key == "" {
		d.Report(root.Place, "", `want the key "triggers", or the keys of one trigger with its "name"`)
		return nil
	}
	d.CheckName(only, "triggers")
	return []decode.Entry{only}
}

// Build checks and compiles all the triggers. It may be called once. The error is [decode.Mistakes].
func (s *TriggerSet) Build() (built []Trigger, warnings []string, err error) {
	// A file that was cut short, or a script that failed after its first line, must not prune every stored trigger.
	if len(s.entries) == 0 && s.blank != nil {
		s.decoder.Report(*s.blank, "triggers", "is empty; if there are to be none at all, write triggers: {}")
	}
	built = s.config.buildStored(s.decoder, s.entries, true)
	return built, summariseWarnings(built), s.decoder.Err()
}
