# yaml-language-server: $schema=../../docs/triggerd.schema.json
store: out/triggerd.db

triggers:
  morning-report:
    schedule:
      cron: ${CRON:-0 9 * * 1-5}
      time_zone: Europe/Berlin
    to: [report]

sinks:
  report:
    task:
      command: [./report.sh]
      args: '[event.data.scheduled_at]'
