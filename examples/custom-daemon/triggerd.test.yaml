cases:
  only urgent jobs fire:
    messages:
      - file: samples/1.msg
      - file: samples/2.msg
    events:
      - {trigger: urgent-job, data_has: {job: 1}}
