cases:
  each export request fires, and other messages do not:
    messages:
      - file: requests.jsonl
    events:
      - {trigger: export-requested, data_has: {tenant: acme, format: csv}}
      - {trigger: export-requested, data_has: {tenant: globex, format: json}}
      - {trigger: export-requested, data_has: {tenant: initech, format: fax}}
