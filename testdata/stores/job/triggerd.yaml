# The job that the sample stores are of. It leaves one of everything that a store can hold.
retention: forever
cluster: {node: sample}
streams:
  orders: {file: {path: orders.jsonl}}
triggers:
  big: {stream: orders, when: body.amount > 100, emit: body.id, to: [early, late]}
  refuser: {stream: orders, when: body.id == 2, emit: body.missing}
  resting: {stream: orders, emit: body.id}
  quiet: {stream: orders, when: body.id == 1, silence: {key: body.tenant, after: 1m}}
  batch: {stream: orders, emit: body.id, batch: {size: 4, max_wait: 36500d}}
sinks:
  early: {file: {path: early.jsonl}}
  late: {file: {path: late.jsonl}}
