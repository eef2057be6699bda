package testserver

import (
	"net"
	"testing"
)

func TestAPortIsGivenOutOnce(t *testing.T) {
	address, err := FreeAddress()
	if err != nil {
		t.Fatal(err)
	}
	if reserve(address) == nil {
		t.Errorf("%s was reserved twice", address)
	}
	listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", address)
	if err != nil {
		t.Fatalf("the reserved port cannot be used: %v", err)
	}
	if err := listener.Close(); err != nil {
		t.Error(err)
	}
}
