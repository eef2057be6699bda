# Tests of timers.yaml, on virtual time. From the repository's root:
#
#   go run ./cmd/triggerd test -c examples/timers.yaml
cases:
  a player goes idle once:
    triggers: player-idle
    messages:
      - body: {player: p1}
      - {at: 2s, body: {player: p1}}
      - wait: 1 week
    events:
      - {trigger: player-idle, key: p1, at: 5s, data_has: {phase: silent}}

  a session beats until it ends:
    triggers: player-online
    messages:
      - body: {player: p1, type: start, game: chess}
      - {wait: 3s, body: {player: p1, type: end}}
      - wait: 1m
    events:
      - {trigger: player-online, at: 0s, data: {phase: start, duration_ms: 0, game: chess}}
      - {trigger: player-online, at: 2s, data_has: {phase: beat}}
      - {trigger: player-online, at: 3s, data_has: {phase: end}}

  a burst of moves:
    triggers: [first-move, last-move, moves]
    messages:
      - {file: ../testdata/activity.jsonl, every: 100ms}
      - wait: 10s
    events:
      - {trigger: first-move, key: p1, data_has: {n: 1}}
      - {trigger: first-move, key: p2}
      - {trigger: last-move, key: p1, at: 1.5s, data_has: {n: 3}}
      - {trigger: last-move, key: p2}
      - {trigger: moves, key: p1, data: {count: 3, items: [1, 2, 3]}}
      - {trigger: moves, key: p2, at: 2.4s, data: {count: 1, items: [1]}}

  the clock ticks with no messages:
    start: 2026-03-01T09:00:03Z
    messages:
      - wait: 7s
    events:
      - {trigger: tick, at: 2s, data: {scheduled_at: "2026-03-01T09:00:05.000Z", missed: 0}}
      - {trigger: tick, at: 7s}
