package control

import (
	"bytes"
	"context"
	"fmt"
	"slices"

	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/internal/sqlstore"
	"github.com/triggerd/triggerd/persist"
)

// A Difference is what it takes to make the stored triggers match some others. Its names are sorted.
type Difference struct {
	Created, Changed, Deleted []string
	// Unchanged counts the triggers that are stored as they are wanted, and Others the stored ones that stay although they
	// are not among those.
	Unchanged, Others int

	settings []persist.Setting
}

// IsEmpty reports that the store needs no change.
func (d Difference) IsEmpty() bool { return len(d.settings) == 0 }

// Compare returns what [Catalog.Apply] would do to this snapshot, or why it would refuse.
func (s *Snapshot) Compare(wanted []config.Trigger, prune bool) (d Difference, err error) {
	named := make(map[string]bool, len(wanted))
	for i := range wanted {
		t := &wanted[i]
		named[t.Name] = true
		switch last := s.storedDefinition(t.Name); {
		case s.inFile(t.Name):
			return Difference{}, fmt.Errorf("trigger %q %w", t.Name, ErrInFile)
		case last == nil:
			d.Created = append(d.Created, t.Name)
		case bytes.Equal(last, t.Definition):
			d.Unchanged++
			continue
		default:
			d.Changed = append(d.Changed, t.Name)
		}
		d.settings = append(d.settings, persist.Setting{Name: t.Name, Value: t.Definition})
	}
	for name := range s.stored.All() {
		if prune && !named[name] {
			d.Deleted = append(d.Deleted, name)
			d.settings = append(d.settings, persist.Setting{Name: name})
		}
	}
	d.Others = s.stored.Len() - d.Unchanged - len(d.Changed) - len(d.Deleted)
	if total := len(wanted) + d.Others; total > maxStored && len(d.Created) > 0 {
		return Difference{}, fmt.Errorf("that would make %d: %w", total, ErrTooMany)
	}
	slices.Sort(d.Created)
	slices.Sort(d.Changed)
	return d, nil
}

// Apply stores triggers that a [config.TriggerSet] has built, in one transaction. With prune it also deletes all the
// other stored ones, as Delete does.
func (c *Catalog) Apply(ctx context.Context, wanted []config.Trigger, prune bool) (d Difference, _ Outcome, _ error) {
	outcome, err := c.change(ctx, func(ctx context.Context, s *Snapshot) (err error) {
		d, err = s.Compare(wanted, prune)
		if err != nil || d.IsEmpty() {
			return err
		}
		return c.writeDefinitions(ctx, d, func(*sqlstore.Script) {})
	})
	if err != nil {
		return d, outcome, err
	}
	return d, outcome, c.forgetDeleted(ctx, d.Deleted...)
}
