cases:
  the urgent job and the second job fire:
    messages:
      - file: samples/1.msg
      - file: samples/2.msg
    events:
      - {trigger: urgent-job, data_has: {job: 1}}
      - {trigger: second-job, data: two jobs came}
