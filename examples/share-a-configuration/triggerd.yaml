# yaml-language-server: $schema=../../docs/triggerd.schema.json
store: out/triggerd.db
include: [teams/*.yaml]
reload_on_change: true

vars:
  vip: [acme, globex]
  big: ${BIG_ORDER:-100}

streams:
  orders:
    file: {path: orders.jsonl}

sinks:
  pager:
    enabled: ${PAGING:-false}
    webhook:
      url: https://pager.example.com/alerts
      headers: {Authorization: "Bearer ${file:/run/secrets/pager}"}
