store: out/triggerd.db

streams:
  jobs:
    spool: {dir: out/inbox}

triggers:
  urgent-job:
    stream: jobs
    when: body.urgent
    to: [totals]

  second-job:
    stream: jobs
    every_nth: {n: 2}
    emit: '"two jobs came"'
    to: [totals, words]

sinks:
  totals:
    tally: {weight: 0.5}
  words:
    word_count: {to: [counts]}
  counts:
    file: {path: out/counts.jsonl}
