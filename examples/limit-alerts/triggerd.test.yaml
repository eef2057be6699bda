cases:
  each service alerts once:
    messages:
      - file: app.log
    events:
      - {trigger: service-error, key: billing, data: {line: "09:00:07 ERROR service=billing database timeout"}}
      - {trigger: service-error, key: search}

  a service alerts again after the cooldown:
    messages:
      - {at: 0m, body: "09:00:00 ERROR service=billing down"}
      - {at: 14m, body: "09:14:00 ERROR service=billing down"}
      - {at: 16m, body: "09:16:00 ERROR service=billing down"}
    events:
      - {trigger: service-error, at: 0m}
      - {trigger: service-error, at: 16m}

  an error that names no service still alerts:
    messages:
      - body: "09:00:00 ERROR out of memory"
    events:
      - {trigger: service-error, key: unknown}
