# yaml-language-server: $schema=../../docs/triggerd.schema.json
store: out/triggerd.db

streams:
  uploads:
    directory: {path: incoming, glob: "*.csv"}

triggers:
  csv-arrived:
    stream: uploads
    when: body.size > 0
    emit: '{"path": body.path}'
    to: [count-lines]

sinks:
  count-lines:
    task:
      command: [wc, -l, --]
      args: '[event.data.path]'
      to: [results]

  results:
    file: {path: out/results.jsonl}
