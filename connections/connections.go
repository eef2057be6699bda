// Package connections sets how many connections the built-in sources and sinks of a process open to any one server.
//
// The limit covers HTTP, SQS, Redis, Kafka and MongoDB. A stream also has the connections that it reads with, which
// cannot be shared. PostgreSQL's limit is pool_max_conns in its URLs.
package connections

import "github.com/triggerd/triggerd/internal/conn/connpool"

// SetLimit sets the limit for the whole process, and may be called at any time. Zero restores the default, which is
// 100, or as many as twice the calls that one sink or stream makes at once need, if that is more.
func SetLimit(perServer int) { connpool.SetLimit(perServer) }
