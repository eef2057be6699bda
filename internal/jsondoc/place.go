package jsondoc

// A Place is a value that may be an element of an array, and then knows where the next one starts.
type Place struct {
	Value
	end int // within its array
}

// Locate follows a path from the root of the holder's body, which it parses as [Of] does.
func Locate(holder interface{ memo() *Memo }, body []byte, path []Step) (Place, error) {
	doc, err := Of(holder, body)
	if err != nil {
		return Place{}, err
	}
	return Place{Value: doc.Find(path)}, nil
}

// Find follows a path from p. The result is Missing if any step leads nowhere.
func (p Place) Find(path []Step) Place {
	for _, step := range path {
		p.Value = p.follow(step)
	}
	return p
}

// Next returns the element of an array that follows the previous one, or the first if that is the zero Place. It is
// Missing after the last, and if p is no array. Unlike an iterator, it makes no caller's variable escape to the heap.
func (p Place) Next(previous Place) Place {
	if p.Kind() != Array {
		return Place{}
	}
	start := afterSeparator(string(p.Value), previous.end)
	if start >= len(p.Value)-1 {
		return Place{}
	}
	end := valueEnd(string(p.Value), start)
	return Place{Value: p.Value[start:end], end: end}
}
