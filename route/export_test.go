package route

// Layers returns how many indexes a match searches.
func (t *Table) Layers() int { return len(t.layers) }

// MostCandidates returns the most routes that one bucket tests in turn.
func (t *Table) MostCandidates() (most int) {
	for _, l := range t.layers {
		for _, b := range l.buckets {
			most = max(most, int(b.candidates.end-b.candidates.start))
		}
	}
	return most
}
