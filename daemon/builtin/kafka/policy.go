package kafka

import (
	"github.com/triggerd/triggerd/internal/daemon/config/decode"
	"github.com/triggerd/triggerd/producer"
)

// rejectPolicy is a [producer.Policy] by name.
type rejectPolicy string

func (p rejectPolicy) policy() producer.Policy {
	if p == "reject_first" {
		return producer.RejectFirst
	}
	return producer.FailureFirst
}

var under = decode.Under
