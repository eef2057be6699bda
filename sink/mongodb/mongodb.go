// Package mongodb inserts events into a MongoDB collection, once each: the event's ID is the document's _id.
package mongodb

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"go.mongodb.org/mongo-driver/v2/bson"
	"go.mongodb.org/mongo-driver/v2/mongo"
	"go.mongodb.org/mongo-driver/v2/mongo/options"
	"go.mongodb.org/mongo-driver/v2/mongo/readpref"
	"go.mongodb.org/mongo-driver/v2/mongo/writeconcern"

	"github.com/triggerd/triggerd/auth/tlsfiles"
	"github.com/triggerd/triggerd/internal/conn/connpool"
	"github.com/triggerd/triggerd/sink"
	"github.com/triggerd/triggerd/sink/internal/sinkkit"
)

// Config describes a collection. URL and Database are required.
type Config struct {
	// URL starts with mongodb:// or mongodb+srv://. Unless it has the option w, a majority must have each insert.
	URL      string
	Database string
	// Collection is created by the first insert. The default is "fired_events". The user needs insert and find on it.
	Collection string
	// TLS, if set, secures the connections, and replaces what the URL says about that.
	TLS *tls.Config

	_ [0]func() // not comparable, so that fields of any type can be added
}

// A Sink inserts into one collection. It is safe for concurrent use.
type Sink struct {
	config  Config
	clients *connpool.Pool[*client]
	kind    atomic.Pointer[collectionKind] // nil until the server has been asked
}

var (
	// unambiguousURL matches a URL in which an @ can only end the password or be in an option. With one anywhere else,
	// part of a password may be taken for a host, which errors do show.
	unambiguousURL = regexp.MustCompile(`^mongodb(\+srv)?://([^@/?]*@)?[^@/?\s]+(/[^@?]*)?(\?[A-Za-z]+=.*|\?)?$`)
	unacknowledged = regexp.MustCompile(`(?i)[?&;]w=0+($|[&;])`)

	errMalformedURL = errors.New("want mongodb://user:password@host:port/?options or mongodb+srv://…, with valid " +
		"options, files that can be read, and any of @ / ? : % in the user or password percent-encoded")
)

// New reports every mistake in the configuration, or returns a sink. It connects to nothing.
func New(c Config) (*Sink, error) {
	c.URL = strings.TrimSpace(c.URL)
	if c.Collection == "" {
		c.Collection = "fired_events"
	}
	var mistakes sinkkit.Mistakes
	// Reading a mongodb+srv URL asks DNS, so that is left for the first delivery.
	if !unambiguousURL.MatchString(c.URL) || strings.HasPrefix(c.URL, "mongodb://") && c.options().Validate() != nil {
		mistakes.Add("url", errMalformedURL)
	}
	mistakes.Check(!unacknowledged.MatchString(c.URL), "url",
		"with w=0 the server confirms nothing, and events can be lost")
	mistakes.Check(c.Database != "" && len(c.Database) < 64 && !strings.ContainsAny(c.Database, "/\\. \"$\x00"),
		"database", `want 1 to 63 bytes, with no space and none of / \ . " $`)
	mistakes.Check(len(c.Database)+len(c.Collection) < 255 && !strings.ContainsAny(c.Collection, "$\x00") &&
		!strings.HasPrefix(c.Collection, "system."),
		"collection", `want a name that has no $, does not start with "system.", and with the database's is under 255 bytes`)
	if err := mistakes.Err(); err != nil {
		return nil, err
	}
	return &Sink{config: c, clients: c.newPool()}, nil
}

func (c Config) options() *options.ClientOptions {
	o := options.Client().SetAppName("triggerd").SetServerSelectionTimeout(10 * time.Second).
		SetMaxConnIdleTime(idleTime).ApplyURI(c.URL)
	// An option such as journal gives the URL a write concern that has no w, which the server takes for w=1.
	if o.WriteConcern == nil {
		o.SetWriteConcern(writeconcern.Majority())
	} else if o.WriteConcern.W == nil {
		o.WriteConcern.W = writeconcern.WCMajority
	}
	if c.TLS != nil {
		o.SetTLSConfig(tlsfiles.Current(c.TLS))
	}
	return o
}

// Tuning suggests batches of 500, two at a time.
func (*Sink) Tuning() sink.Tuning { return sink.Tuning{BatchSize: 500, Concurrency: 2} }

// Deliver inserts the events in order. If the collection will not take one, the batch is refused as a whole.
func (s *Sink) Deliver(ctx context.Context, batch *sink.Batch) error {
	documents := make([]document, len(batch.Events))
	for i, event := range batch.Events {
		var err error
		if documents[i], err = documentOf(event); err != nil {
			return sink.Permanent(err)
		}
	}
	client, err := s.clients.Get(ctx)
	if err != nil {
		return sink.Unavailable(err)
	}
	collection := client.Database(s.config.Database).
		Collection(s.config.Collection, options.Collection().SetReadPreference(readpref.Primary()))
	if documents, err = s.withoutRepeats(ctx, collection, documents); err == nil {
		err = insert(ctx, collection, documents)
	}
	s.giveBack(client, err)
	if err == nil {
		return nil
	}
	err = fmt.Errorf("inserting into %s.%s: %w", s.config.Database, s.config.Collection, err)
	if !sink.IsRefused(err) && isOutage(err) {
		return sink.Unavailable(err)
	}
	return err
}

// serverErrors lists the server's codes that are never about a document. A sharded cluster reports them for single
// documents when one shard is down.
var serverErrors = []int{
	6, 7, 89, 133, 9001, // A member cannot be reached.
	91, 189, 10107, 11600, 11602, 13435, 13436, // It is shutting down, or is not the primary.
	24, 50, 112, 262, 462, 14031, 16500, // It ran out of time or space, or is busy.
	13, 18, // The user is not allowed.
}

func isOutage(err error) bool {
	failure, answered := errors.AsType[mongo.ServerError](err)
	// The driver gives some of its own errors, such as that of a pool which it has cleared, as a server's with no code.
	if !answered || !slices.ContainsFunc(failure.ErrorCodes(), func(code int) bool { return code != 0 }) {
		return true
	}
	bulk, _ := errors.AsType[mongo.BulkWriteException](err)
	return mongo.IsNetworkError(err) || mongo.IsTimeout(err) || bulk.WriteConcernError != nil ||
		failure.HasErrorLabel("RetryableWriteError") || slices.ContainsFunc(serverErrors, failure.HasErrorCode)
}

const duplicateKey = 11000

// badDocument lists the server's codes for a document that it will never take: a bad value, type, depth, encoding or
// field name, a failed validation, too great a size, and values that an index cannot hold.
var badDocument = []int{2, 14, 15, 22, 52, 56, 57, 121, 171, 10334, 16755, 17280}

func insert(ctx context.Context, collection *mongo.Collection, documents []document) error {
	for len(documents) > 0 {
		encoded := make([]bson.Raw, len(documents))
		for i, d := range documents {
			encoded[i] = d.encoded
		}
		_, err := collection.InsertMany(ctx, encoded)
		failure, ok := errors.AsType[mongo.BulkWriteException](err)
		if !ok || failure.WriteConcernError != nil || len(failure.WriteErrors) == 0 {
			return err
		}
		first := failure.WriteErrors[0]
		switch {
		case slices.Contains(badDocument, first.Code):
			return sink.Permanent(first)
		case first.Code != duplicateKey || first.Index < 0 || first.Index >= len(documents):
			return err
		}
		// The duplicate is either an event that came again, or a clash in a unique index of the user's.
		stopped := documents[first.Index].id
		if documents, err = notYetIn(ctx, collection, bson.M{}, documents[first.Index:]); err != nil {
			return err
		}
		if len(documents) > 0 && documents[0].id == stopped {
			return sink.Refused(first)
		}
	}
	return nil
}

// notYetIn leaves out the documents that are among those of the collection which match a filter.
func notYetIn(
	ctx context.Context, collection *mongo.Collection, filter bson.M, documents []document,
) ([]document, error) {
	ids := make([]string, len(documents))
	for i, d := range documents {
		ids[i] = d.id
	}
	filter["_id"] = bson.M{"$in": ids}
	cursor, err := collection.Find(ctx, filter, options.Find().SetProjection(bson.M{"_id": 1}))
	if err != nil {
		return nil, err
	}
	var found []struct {
		ID string `bson:"_id"`
	}
	if err := cursor.All(ctx, &found); err != nil {
		return nil, err
	}
	present := make(map[string]bool, len(found))
	for _, f := range found {
		present[f.ID] = true
	}
	return slices.DeleteFunc(documents, func(d document) bool { return present[d.id] }), nil
}

// Close ends the connections.
func (s *Sink) Close(context.Context) error {
	s.clients.Close()
	return nil
}
