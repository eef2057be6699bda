cases:
  it skips the weekend, and follows summer time:
    start: 2026-03-27T00:00:00Z # a Friday; Berlin's clocks go forward on the Sunday
    messages:
      - wait: 4d
    events:
      - {trigger: morning-report, data: {scheduled_at: "2026-03-27T08:00:00.000Z", missed: 0}}
      - {trigger: morning-report, data: {scheduled_at: "2026-03-30T07:00:00.000Z", missed: 0}}
