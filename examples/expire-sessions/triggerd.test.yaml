cases:
  a session beats until it ends:
    messages:
      - body: {type: login, session: s1, user: u-17}
      - {at: 90m, body: {type: logout, session: s1}}
      - wait: 1d
    events:
      - {trigger: session, key: s1, at: 0s, data: {phase: start, duration_ms: 0, user: u-17}}
      - {trigger: session, key: s1, at: 1h, data_has: {phase: beat, user: u-17}}
      - {trigger: session, key: s1, at: 90m, data_has: {phase: end, duration_ms: 5400000}}

  a session with no logout expires:
    messages:
      - body: {type: login, session: s2, user: u-42}
      - wait: 1d
    events:
      - {trigger: session, at: 0s, data_has: {phase: start}}
      - {trigger: session, at: 1h, data_has: {phase: beat}}
      - {trigger: session, at: 2h, data_has: {phase: beat}}
      - {trigger: session, at: 150m, data_has: {phase: expired, user: u-42}}

  a logout with no login is ignored:
    messages:
      - body: {type: logout, session: s3}
    events: []
