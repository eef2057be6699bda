cases:
  only a big order fires:
    messages:
      - body: {id: 1, amount: 20}
      - body: {id: 2, amount: 250}
    events:
      - {trigger: big-order, data_has: {id: 2}}
