package oauthbearer_test

import (
	"crypto/tls"
	"fmt"
	"log"

	"github.com/triggerd/triggerd/auth/oauth"
	"github.com/triggerd/triggerd/auth/oauthbearer"
	"github.com/triggerd/triggerd/producer/kafka"
)

func Example() {
	secret := "from your secret store"
	tokens, err := oauth.ClientCredentials(oauth.Client{
		TokenURL: "https://login.example.com/oauth2/token", ID: "triggerd", Secret: secret,
	})
	if err != nil {
		log.Fatal(err)
	}
	mechanism, err := oauthbearer.New(oauthbearer.Config{Tokens: tokens})
	if err != nil {
		log.Fatal(err)
	}
	config := kafka.Config{
		Brokers: []string{"kafka:9093"}, Topics: []string{"orders"}, TLS: &tls.Config{}, SASLMechanism: mechanism,
	}
	// Nothing connects until the result of kafka.Opener(config) is called.
	fmt.Println(mechanism.Name(), config.Validate())
	// Output: OAUTHBEARER <nil>
}
