package expr

import (
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"cel.dev/cel-go/common/functions"
	"cel.dev/cel-go/common/types"
	"cel.dev/cel-go/common/types/ref"
)

// maxZones is more than the database has. There must be a bound, as a message can spell one zone's path in many ways.
const maxZones = 1024

// zones has the *time.Location of each name that has been read.
var zones struct {
	byName sync.Map
	count  atomic.Int64
}

// takesZone reports that a call, such as of getHours, gives a part of a time in a zone.
func takesZone(name string, arity int) bool { return strings.HasPrefix(name, "get") && arity == 2 }

// withKnownZones spares a function the reading of its zone's file, which the library does at every call. It gives it
// the local time as if that were UTC.
func withKnownZones(library function) *functions.Overload {
	return &functions.Overload{Binary: func(at, zoneName ref.Val) ref.Val {
		instant, isTime := at.(types.Timestamp)
		name, isText := zoneName.(types.String)
		if !isTime || !isText {
			return library.binary(at, zoneName)
		}
		zone := zoneNamed(string(name))
		if zone == nil {
			return library.binary(at, zoneName)
		}
		_, offset := instant.In(zone).Zone()
		local := instant.Time.Add(time.Duration(offset) * time.Second)
		return library.binary(types.Timestamp{Time: local}, types.String("UTC"))
	}}
}

// zoneNamed returns nil for an offset such as "+01:00", for an unknown name, and for a new one once there is no room.
func zoneNamed(name string) *time.Location {
	if zone, known := zones.byName.Load(name); known {
		return zone.(*time.Location)
	}
	if strings.Contains(name, ":") || zones.count.Load() >= maxZones {
		return nil
	}
	name = strings.Clone(name) // It may be part of a message, and the zone keeps it.
	zone, err := time.LoadLocation(name)
	if err != nil {
		return nil
	}
	zones.byName.Store(name, zone)
	zones.count.Add(1)
	return zone
}
