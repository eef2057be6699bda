package kafka

import "testing"

func TestEventHubsIsKnownByItsAddress(t *testing.T) {
	for broker, want := range map[string]bool{
		"shop.servicebus.windows.net:9093": true, "Shop.ServiceBus.Windows.Net": true,
		"shop.servicebus.usgovcloudapi.net:9093": true, "shop.servicebus.chinacloudapi.cn.:9093": true,
		"servicebus.windows.net.example.com:9093": false, "kafka:9093": false,
	} {
		if got := (Config{Brokers: []string{broker}}).isEventHubs(); got != want {
			t.Errorf("%s: got %v", broker, got)
		}
	}
}
