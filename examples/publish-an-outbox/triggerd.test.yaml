cases:
  a row becomes an event with its key, type and payload:
    messages:
      - key: user-7
        headers: {event_type: UserCreated, created_at: "2026-01-02T03:04:05Z"}
        body: {id: 7}
    events:
      - trigger: publish
        key: user-7
        data: {type: UserCreated, created_at: "2026-01-02T03:04:05Z", payload: {id: 7}}
