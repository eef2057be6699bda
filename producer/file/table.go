package file

import (
	"cmp"
	"slices"
)

// A fileTable is what is stored of a stream with a glob: the position in each file that it follows.
type fileTable struct {
	// Files are in the order in which they were found, which their Generation counts.
	Files []savedFile `json:"files"`
	// Empty has the files that match and are empty. They are not followed, but their names and times lead to lines that
	// are written and rotated away between two scans.
	Empty []savedFile `json:"empty,omitempty"`
	// Found is the last Generation that was given out.
	Found int64 `json:"found"`
	// Epoch rises whenever a file leaves its name, so that the next file of that name has other message IDs.
	Epoch int64 `json:"epoch"`
}

type savedFile struct {
	position
	// Name is where the file was first found, and Path where it is now. Both start from the stream's folder.
	Name string `json:"name"`
	Path string `json:"path"`
	// Epoch is the table's when the file was found.
	Epoch int64 `json:"epoch"`
}

func (t *fileTable) pass(end *position) {
	i, found := slices.BinarySearchFunc(t.Files, end.Generation,
		func(f savedFile, generation int64) int { return cmp.Compare(f.Generation, generation) })
	if found {
		t.Files[i].position = *end
	}
}

func (t *fileTable) clone() *fileTable {
	if t == nil {
		return nil
	}
	return &fileTable{Files: slices.Clone(t.Files), Empty: slices.Clone(t.Empty), Found: t.Found, Epoch: t.Epoch}
}

// tableOf carries over the positions of a stream that has followed a single file so far. Their files get their names
// once they are found.
func tableOf(single savedPositions) *fileTable {
	table := &fileTable{Epoch: 1}
	for _, at := range append(slices.Clone(single.Earlier), single.position) {
		if at.Lines > 0 {
			table.Found++
			at.Generation = table.Found
			table.Files = append(table.Files, savedFile{position: at, Epoch: -table.Found})
		}
	}
	return table
}
