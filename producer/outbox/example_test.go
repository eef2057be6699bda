package outbox_test

import (
	"context"
	"log"

	"github.com/jackc/pgx/v5"

	"github.com/triggerd/triggerd/producer/outbox"
)

// The user and the event about it are committed together, or neither is.
func ExampleTable_Insert() {
	ctx := context.Background()
	database, err := pgx.Connect(ctx, "postgres://app@localhost/app")
	if err != nil {
		log.Fatal(err)
	}
	err = pgx.BeginFunc(ctx, database, func(tx pgx.Tx) error {
		if _, err := tx.Exec(ctx, "INSERT INTO users (id) VALUES (7)"); err != nil {
			return err
		}
		payload := []byte(`{"id": 7}`)
		// tx is a pgx.Tx. InsertSQL takes a *sql.Tx.
		uuid, err := outbox.DefaultTable.Insert(ctx, tx, outbox.Event{Type: "UserCreated", Key: "user-7", Payload: payload})
		log.Print("the event is ", uuid)
		return err
	})
	if err != nil {
		log.Fatal(err)
	}
}
