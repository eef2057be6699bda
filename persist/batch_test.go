package persist

import (
	"reflect"
	"slices"
	"testing"
)

// These tests find the kinds of row by reflection, so they cover a new kind as soon as Batch has a field for it.
var rowKinds = reflect.VisibleFields(reflect.TypeFor[Batch]())

// batchWith returns a batch that has rows of one kind only.
func batchWith(kind reflect.StructField, rows int) (batch Batch, list reflect.Value) {
	list = reflect.MakeSlice(kind.Type, rows, rows)
	reflect.ValueOf(&batch).Elem().FieldByName(kind.Name).Set(list)
	return batch, list
}

func TestEveryKindOfRowIsCountedJoinedAndDivided(t *testing.T) {
	for _, kind := range rowKinds {
		t.Run(kind.Name, func(t *testing.T) {
			one, _ := batchWith(kind, 1)
			two, list := batchWith(kind, 2)
			if two.Len() != 2 {
				t.Errorf("Len counts %d of 2 rows", two.Len())
			}

			var change Change
			reflect.ValueOf(&change).Elem().FieldByName(kind.Name).Set(list)
			if !reflect.DeepEqual(change.Batch(), two) {
				t.Error("Change.Batch leaves the rows out")
			}

			var all Batch
			all.Add(one)
			from := all.end()
			all.Add(two)
			to := all.end()
			all.Add(one)
			if want, _ := batchWith(kind, 4); !reflect.DeepEqual(all, want) {
				t.Error("Add leaves the rows out")
			}
			if !reflect.DeepEqual(all.slice(from, to), two) {
				t.Error("end or slice leaves the rows out")
			}
		})
	}
}

func TestSizeCountsEveryFieldOfContent(t *testing.T) {
	names := []string{"Stream", "Trigger", "Sink", "To"}
	for _, kind := range rowKinds {
		if kind.Type.Elem().Kind() != reflect.Struct {
			continue
		}
		for _, field := range reflect.VisibleFields(kind.Type.Elem()) {
			content := reflect.ValueOf("content")
			if !content.CanConvert(field.Type) || slices.Contains(names, field.Name) {
				continue
			}
			batch, list := batchWith(kind, 1)
			list.Index(0).FieldByName(field.Name).Set(content.Convert(field.Type))
			if batch.Size() != content.Len() {
				t.Errorf("Size counts %d of the %d bytes in %s.%s", batch.Size(), content.Len(), kind.Name, field.Name)
			}
		}
	}
}

func TestOnlyTheKnownKindsOfRowHaveCursors(t *testing.T) {
	var got []string
	for _, kind := range rowKinds {
		if row := kind.Type.Elem(); row.Kind() == reflect.Struct {
			if _, ok := row.FieldByName("Cursor"); ok {
				got = append(got, kind.Name)
			}
		}
	}
	if !slices.Equal(got, []string{"Events", "DeadLetters", "Parked"}) {
		t.Errorf("%q have cursors. A new such kind must be numbered by the stores, reported by Writer.reportCommit, "+
			"replaced in refused.go, and copied back where the daemon merges transactions", got)
	}
}
