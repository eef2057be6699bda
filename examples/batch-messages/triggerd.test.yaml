cases:
  a full batch fires at once, and the others after a minute:
    messages:
      - {file: changes.jsonl, every: 1s}
      - wait: 1h
    events:
      - {trigger: reindex, key: acme, at: 3s, data: {count: 3, items: [101, 102, 103]}}
      - {trigger: reindex, key: globex, at: 62s, data: {count: 1, items: [201]}}
      - {trigger: reindex, key: acme, at: 64s, data: {count: 1, items: [104]}}
