# `triggerd test` runs these with no broker, store or sink. Add --verbose to see why each trigger fired or did not.
cases:
  only orders over 100 are big:
    messages:
      - body: {id: 1, type: order.created, amount: 100}
      - body: {id: 2, type: order.created, amount: 100.5}
    events:
      - {trigger: big-order, data: {order: 2, amount: 100.5}}

  a refund is not an order:
    messages:
      - body: {id: 2, type: refund.requested, amount: 100.5}
    events:
      - {trigger: refund, data_has: {id: 2}}
