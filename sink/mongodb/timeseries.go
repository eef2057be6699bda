package mongodb

import (
	"context"
	"errors"
	"time"

	"go.mongodb.org/mongo-driver/v2/bson"
	"go.mongodb.org/mongo-driver/v2/mongo"
	"go.mongodb.org/mongo-driver/v2/mongo/options"
)

// kindHoldsFor is how long the sink goes by what it has learnt of its collection, which may be dropped and made anew.
const kindHoldsFor = 10 * time.Second

// A collectionKind is what the server said of the collection at one time.
type collectionKind struct {
	asked time.Time
	// takesRepeats is set for a time-series collection, in which _id is not unique.
	takesRepeats bool
}

// withoutRepeats leaves out the documents that the collection has, if it would not refuse them itself.
func (s *Sink) withoutRepeats(
	ctx context.Context, collection *mongo.Collection, documents []document,
) ([]document, error) {
	kind := s.kind.Load()
	if kind == nil || time.Since(kind.asked) > kindHoldsFor {
		// With these options the question needs no privilege.
		onlyOurs := options.ListCollections().SetNameOnly(true).SetAuthorizedCollections(true)
		filter := bson.M{"name": collection.Name(), "type": "timeseries"}
		names, err := collection.Database().ListCollectionNames(ctx, filter, onlyOurs)
		if _, refused := errors.AsType[mongo.CommandError](err); err != nil && (!refused || mongo.IsNetworkError(err)) {
			return nil, err
		}
		// If the server will not say, the search for repeats is made in any case.
		kind = &collectionKind{asked: time.Now(), takesRepeats: len(names) > 0 || err != nil}
		s.kind.Store(kind)
	}
	if !kind.takesRepeats || len(documents) == 0 {
		return documents, nil
	}
	// Nothing indexes _id there. The range of times has the server unpack only the buckets that could hold a repeat.
	first, last := documents[0].time, documents[0].time
	for _, d := range documents {
		first, last = min(first, d.time), max(last, d.time)
	}
	return notYetIn(ctx, collection, bson.M{"time": bson.M{"$gte": first, "$lte": last}}, documents)
}
