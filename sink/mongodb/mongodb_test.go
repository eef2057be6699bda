package mongodb_test

import (
	"fmt"
	"strings"
	"testing"

	"go.mongodb.org/mongo-driver/v2/bson"
	"go.mongodb.org/mongo-driver/v2/mongo"
	"go.mongodb.org/mongo-driver/v2/mongo/options"
	"go.uber.org/goleak"

	"github.com/triggerd/triggerd/internal/testing/mongotest"
	"github.com/triggerd/triggerd/internal/testing/relay"
	"github.com/triggerd/triggerd/internal/testing/sinktest"
	"github.com/triggerd/triggerd/persist"
	"github.com/triggerd/triggerd/sink"
	"github.com/triggerd/triggerd/sink/mongodb"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(sinktest.Main(m, mongotest.Cleanup)) }

var must, want, deliver = sinktest.Must, sinktest.Want, sinktest.Deliver

func open(t *testing.T, d *mongotest.Database) *mongodb.Sink {
	t.Helper()
	return sinktest.Opened(mongodb.New(mongodb.Config{URL: d.URL, Database: d.Name()}))(t)
}

func documents(t *testing.T, d *mongotest.Database) (all []bson.Raw) {
	t.Helper()
	if names, err := d.ListCollectionNames(t.Context(), bson.D{}); len(names) != 1 {
		t.Errorf("the collections are %q: %v", names, err)
	}
	cursor, err := d.Collection("fired_events").Find(t.Context(), bson.D{})
	must(t, err)
	must(t, cursor.All(t.Context(), &all))
	return all
}

func records(t *testing.T, d *mongotest.Database) (all []sinktest.Record) {
	t.Helper()
	for _, document := range documents(t, d) {
		object, err := bson.MarshalExtJSON(document, false, false)
		must(t, err)
		record := sinktest.Parse(t, object)
		record.ID = document.Lookup("_id").StringValue()
		all = append(all, record)
	}
	return all
}

func TestConformance(t *testing.T) {
	sinktest.Run(t, func(t *testing.T) sinktest.Destination {
		t.Helper()
		d := mongotest.Any(t)
		var network *relay.Relay
		if d.Addr != "" {
			network = relay.Start(t, d.Addr)
			d.URL = "mongodb://" + network.Addr + "/?directConnection=true"
		}
		return sinktest.Destination{
			Relay: network,
			New:   func() sink.Sink { return open(t, d) },
			Read:  func() []sinktest.Record { return records(t, d) },
		}
	})
}

func TestKillsRepeatNothingAndLoseNothing(t *testing.T) {
	t.Parallel()
	d := mongotest.Any(t)
	config := fmt.Sprintf("{mongodb: {url: %q, database: %s, collection: own}, batch_size: 50}", d.URL, d.Name())
	sinktest.RunWithKills(t, config, 6000, false, func() (ids []string) {
		must(t, d.Collection("own").Distinct(t.Context(), "_id", bson.D{}).Decode(&ids))
		return ids
	})
}

func TestTheDocument(t *testing.T) {
	t.Parallel()
	d := mongotest.Any(t)
	event := sinktest.Event("k\xff", `{"id":0, "big":9007199254740993, "f":2.5, "id":[true,null,{}], "time":"x"}`)
	must(t, deliver(t, open(t, d), event))
	expected := `{"_id": "` + event.ID.String() + `","trigger": "big-order","stream": "orders","message_id": "` +
		event.MessageID + `","key": "k�","key_base64": "a/8=","time": {"$date":{"$numberLong":"1767323045678"}},` +
		`"data": {"id": [true,null,{}],"big": {"$numberLong":"9007199254740993"},"f": {"$numberDouble":"2.5"},"time": "x"}}`
	if got := documents(t, d)[0].String(); got != expected {
		t.Errorf("\n got %s\nwant %s", got, expected)
	}
}

func TestWhatCannotBeStoredHoldsUpNothing(t *testing.T) {
	t.Parallel()
	d, good := mongotest.Any(t), sinktest.Events(9)
	s := open(t, d)
	for data, phrase := range map[string]string{
		`{"a\u0000":1}`: "NUL", `1e999`: "cannot hold the number",
		strings.Repeat(`{"a":`, 100) + "1" + strings.Repeat("}", 100): "nests 101 deep",
	} {
		want(t, deliver(t, s, sinktest.Event("", data)), "permanent", phrase)
	}

	_, err := d.Collection("fired_events").Indexes().CreateOne(t.Context(),
		mongo.IndexModel{Keys: bson.M{"message_id": 1}, Options: options.Index().SetUnique(true)})
	must(t, err)
	bad := []persist.Event{sinktest.Event("k0", "1")}
	bad[0].MessageID = good[0].MessageID
	good = append(good, sinktest.Event("k1", `{"$set":{"a":1}}`))
	events := append(append(good[:4:4], bad...), good[4:]...)
	if reasons := sinktest.Drain(t, s, events...); len(reasons) != len(bad) {
		t.Errorf("dead letters: %q", reasons)
	}
	sinktest.WantRecords(t, records(t, d), good...)
}

// The server's codes for these are in no list of ours.
func TestWhatAnIndexCannotHoldBecomesADeadLetter(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		index     bson.M
		good, bad string
	}{
		{bson.M{"data.v": "2d"}, `[1,2]`, `[1000,2]`},
		{bson.M{"data.v": "2d"}, `[1,2]`, `[[1,2],3]`},
		{bson.M{"data.v": "hashed"}, `1`, `[1,2]`},
		{bson.M{"data.v": "text"}, `"a"`, `"a","language":"klingon"`},
		{bson.M{"data.v": "text"}, `"a"`, `"a","language":1`},
	} {
		t.Run(c.bad, func(t *testing.T) {
			t.Parallel()
			d := mongotest.Any(t)
			_, err := d.Collection("fired_events").Indexes().CreateOne(t.Context(), mongo.IndexModel{Keys: c.index})
			must(t, err)
			var events, good []persist.Event
			for i := range 100 {
				if i%5 == 1 && i < 25 {
					events = append(events, sinktest.Event("", `{"v":`+c.bad+`}`))
					continue
				}
				good = append(good, sinktest.Event("", `{"v":`+c.good+`}`))
				events = append(events, good[len(good)-1])
			}
			if reasons := sinktest.Drain(t, open(t, d), events...); len(reasons) != 5 {
				t.Errorf("dead letters: %q", reasons)
			}
			sinktest.WantRecords(t, records(t, d), good...)
		})
	}
}

func ownServer(t *testing.T) *mongotest.Database {
	t.Helper()
	d := mongotest.Any(t)
	if d.Addr == "" {
		t.Skip("this test changes the server's settings")
	}
	return d
}

func TestOnlyWReplacesTheMajority(t *testing.T) {
	t.Parallel()
	for options, expected := range map[string]string{
		"":                  `{"w":"majority"}`,
		"&journal=true":     `{"w":"majority","j":true}`,
		"&wTimeoutMS=90000": `{"w":"majority"}`,
		"&w=1&journal=true": `{"w":1,"j":true}`,
	} {
		d := ownServer(t)
		d.URL += options
		must(t, d.RunCommand(t.Context(), bson.M{"profile": 2}).Err())
		must(t, deliver(t, open(t, d), sinktest.Event("", "1")))
		insert, err := d.Collection("system.profile").FindOne(t.Context(), bson.M{"op": "insert"}).Raw()
		must(t, err)
		got, err := bson.MarshalExtJSON(insert.Lookup("command", "writeConcern").Document(), false, false)
		must(t, err)
		if string(got) != expected {
			t.Errorf("with %q the server was asked for %s", options, got)
		}
	}
}

func TestTheServersOwnTroubleNeverBlamesAnEvent(t *testing.T) {
	for _, fault := range []bson.M{
		{"errorCode": 10107}, {"errorCode": 50}, {"errorCode": 14031}, {"closeConnection": true},
		{"writeConcernError": bson.M{"code": 64, "errmsg": "waiting for replication timed out"}},
	} {
		d := ownServer(t)
		fault["failCommands"], fault["appName"] = bson.A{"insert"}, d.Name()
		d.URL += "&retryWrites=false&appName=" + d.Name() // or the driver would try until the deadline
		setFault := func(mode string) {
			command := bson.D{
				{Key: "configureFailPoint", Value: "failCommand"}, {Key: "mode", Value: mode}, {Key: "data", Value: fault},
			}
			must(t, d.Client().Database("admin").RunCommand(t.Context(), command).Err())
		}
		setFault("alwaysOn")
		sinktest.WantOutage(t, deliver(t, open(t, d), sinktest.Event("", "1")))
		setFault("off")
	}
}

func TestAnIntegerBeyond64BitsIsNotRounded(t *testing.T) {
	t.Parallel()
	d := mongotest.Any(t)
	must(t, deliver(t, open(t, d), sinktest.Event("", "18446744073709551615")))
	if got := documents(t, d)[0].Lookup("data").String(); got != `"18446744073709551615"` {
		t.Error(got)
	}
}

// A server that hangs up on a value would be waited for for ever.
func TestOddValuesAreStoredOrRefused(t *testing.T) {
	t.Parallel()
	s := open(t, mongotest.Any(t))
	for _, data := range []string{
		`-0.0`, `1e-999`, `1.7e308`, `-9223372036854775808`, `[[1]]`, `{"":1}`, `{"a.b":1}`, `{"_id":[1]}`, `{"$s":1}`,
		`"\ud800"`, strings.Repeat(`{"a":`, 99) + "1" + strings.Repeat("}", 99),
	} {
		if err := deliver(t, s, sinktest.Event("", data)); sinktest.Blame(err) == "unavailable" {
			t.Errorf("%.40s: %v", data, err)
		}
	}
}

func TestMistakes(t *testing.T) {
	for _, url := range []string{
		"", "localhost", "mongodb://u:hunter2/x@localhost", "mongodb://u:p@hunter2@localhost",
		"mongodb://u:hunter2%@localhost", "mongodb://localhost/?w=0", "mongodb://localhost/?maxPoolSize=hunter2",
	} {
		_, err := mongodb.New(mongodb.Config{URL: url, Database: "a.b", Collection: "system.users"})
		sinktest.WantMistake(t, err, "url: ", "database: ", "collection: ")
	}
}
