cases:
  only the devices that stop reporting fire:
    messages:
      - file: readings.jsonl
      - {at: 4m, body: {device: boiler, celsius: 63}}
      - at: 8m
    events:
      - {trigger: device-silent, key: freezer, at: 5m, data_has: {phase: silent, last_celsius: -18}}
      - {trigger: device-silent, key: pump, at: 5m, data_has: {phase: silent}}

  each silence fires once, and so does a return:
    messages:
      - {at: 1 week, body: {device: pump, celsius: 20}}
    events:
      - {trigger: device-silent, key: boiler, at: 5m}
      - {trigger: device-silent, key: freezer, at: 5m}
      - {trigger: device-silent, key: pump, at: 5m}
      - {trigger: device-silent, key: pump, at: 1 week, data_has: {phase: returned}}
