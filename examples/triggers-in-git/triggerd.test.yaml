cases:
  only an order with no customer is reported:
    messages:
      - body: {id: 1, customer: acme}
      - body: {id: 2}
    events:
      - {trigger: no-customer, data: 2}
