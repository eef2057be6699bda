package kinds

import (
	"github.com/triggerd/triggerd/internal/contain"
	"github.com/triggerd/triggerd/internal/daemon/config"
	"github.com/triggerd/triggerd/producer"
)

// OwnBroker returns a kind of source whose settings are a user's. opener calls their method.
func OwnBroker[S any](
	name string, newSettings func() S, opener func(S, config.Environment) (producer.Opener, error),
) Kind {
	if newSettings == nil {
		return Broker(name, nil)
	}
	return Broker(name, func() config.Broker {
		broker := ownBroker[S]{newSettings(), opener}
		if _, exclusive := broker.Settings().(config.Exclusive); exclusive {
			return ownExclusiveBroker[S]{broker}
		}
		return broker
	})
}

// An ownBroker shows the daemon only the methods that the API promises, and none of the others that it looks for on the
// built-in brokers.
type ownBroker[S any] struct {
	settings S
	opener   func(S, config.Environment) (producer.Opener, error)
}

func (b ownBroker[S]) Settings() any { return b.settings }

func (b ownBroker[S]) Opener(e config.Environment) (_ producer.Opener, err error) {
	defer contain.Recover(&err)
	return b.opener(b.settings, e)
}

type ownExclusiveBroker[S any] struct{ ownBroker[S] }

func (ownExclusiveBroker[S]) Exclusive() {}
