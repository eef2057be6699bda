package subscriber

import (
	"maps"
	"slices"
	"time"
)

const (
	vacancyLogPeriod = time.Minute
	// maxVacancyLanes bounds what a vacancy remembers, as some brokers have a lane for each key.
	maxVacancyLanes = 100
)

// A vacancy records what a durable seat has missed while it had no working subscriber. Those messages fail at once, so
// they are never outstanding for long, and nothing else would show why the broker keeps delivering them.
type missed struct {
	missed   int64
	loggedAt time.Duration
	first    map[string]miss // by lane
}

type miss struct {
	messageID string
	at        time.Duration
}

type missReport struct {
	member string
	missed int64
}

// noteMiss needs the lock.
func (r *Set) noteMiss(place *membership, d delivery) {
	if place.missed == nil {
		place.missed = &missed{first: map[string]miss{}}
	}
	v := place.missed
	v.missed++
	if _, known := v.first[d.message.Lane]; !known && len(v.first) < maxVacancyLanes {
		v.first[d.message.Lane] = miss{d.message.ID, d.at}
	}
	if v.missed == 1 || d.at-v.loggedAt >= vacancyLogPeriod {
		v.loggedAt = d.at
		r.fanOut.toLog = append(r.fanOut.toLog, missReport{place.ID, v.missed})
	}
}

// logVacancies is for Deliver alone, without the lock.
func (r *Set) logVacancies() {
	for _, report := range r.fanOut.toLog {
		r.options.Logger.Warn(
			"a durable member has no working subscriber, so its messages fail until it rejoins or is removed",
			"subscriber", report.member, "failed", report.missed)
	}
	r.fanOut.toLog = nil
}

// Vacant returns the IDs of the durable members that have no working subscriber, in order.
func (r *Set) Vacant() (ids []string) {
	r.mu.Lock()
	defer r.settleAndUnlock()
	for id, place := range r.members {
		if place.Durable && place.receiver() == nil {
			ids = append(ids, id)
		}
	}
	slices.Sort(ids)
	return ids
}

// addVacancies makes each vacant seat a holder of the lanes in which it has missed a message. It needs the lock.
func (r *Set) addVacancies(outstanding []Lane) []Lane {
	byName := make(map[string]Lane, len(outstanding))
	for _, l := range outstanding {
		byName[l.Name] = l
	}
	now := r.now()
	for id, place := range r.members {
		if place.missed == nil {
			continue
		}
		for name, first := range place.missed.first {
			l := byName[name]
			l.Name = name
			if l.HeadID == "" || now-first.at > l.HeadAge {
				l.HeadID, l.HeadAge = first.messageID, now-first.at
			}
			l.Holders = append(l.Holders[:min(len(l.Holders), maxHolders-1)], Holder{ID: id, Vacant: true})
			byName[name] = l
		}
	}
	return slices.Collect(maps.Values(byName))
}
