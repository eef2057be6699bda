cases:
  a body is written as the JSON that it decodes to:
    messages:
      - body: {pump: north, state: RUNNING, litres_per_minute: 40}
      - body: &dry {pump: south, state: RUNNING, litres_per_minute: 0}
      - body: {pump: east, state: STOPPED, litres_per_minute: 0}
    events:
      - {trigger: running-dry, data: *dry}
  fields that are not on the wire have their defaults:
    messages:
      - body_base64: CgVzb3V0aA==
    events:
      - {trigger: running-dry, data: *dry}
