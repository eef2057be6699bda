# yaml-language-server: $schema=../../docs/triggerd.schema.json
store: out/triggerd.db

streams:
  requests:
    file: {path: requests.jsonl}

triggers:
  export-requested:
    stream: requests
    when: body.type == "export.requested"
    to: [export]

sinks:
  export:
    task:
      command: [./export.sh]
      args: '[event.data.tenant, event.data.format]'
      timeout: 10m
      to: [results]
    concurrency: 2
    attempts: 2

  results:
    file: {path: out/results.jsonl}
