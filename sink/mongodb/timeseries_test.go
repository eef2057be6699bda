package mongodb_test

import (
	"testing"

	"go.mongodb.org/mongo-driver/v2/bson"
	"go.mongodb.org/mongo-driver/v2/mongo/options"

	"github.com/triggerd/triggerd/internal/testing/mongotest"
	"github.com/triggerd/triggerd/internal/testing/sinktest"
)

func TestATimeSeriesCollectionGetsNoRepeats(t *testing.T) {
	t.Parallel()
	d := mongotest.Any(t)
	series := options.TimeSeries().SetTimeField("time").SetMetaField("trigger")
	must(t, d.CreateCollection(t.Context(), "fired_events", options.CreateCollection().SetTimeSeriesOptions(series)))
	events := sinktest.Events(6)
	must(t, deliver(t, open(t, d), events[:4]...))
	must(t, deliver(t, open(t, d), events[2:]...))
	must(t, deliver(t, open(t, d), events...))
	if count, err := d.Collection("fired_events").CountDocuments(t.Context(), bson.D{}); count != 6 {
		t.Errorf("six events made %d documents: %v", count, err)
	}
}
