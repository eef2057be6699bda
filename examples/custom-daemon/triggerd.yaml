store: out/triggerd.db

streams:
  jobs:
    spool: {dir: out/inbox}

triggers:
  urgent-job:
    stream: jobs
    when: body.urgent
