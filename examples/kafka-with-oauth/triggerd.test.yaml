cases:
  only a declined payment fires:
    messages:
      - {body: {order: A-1, status: paid}}
      - {body: {order: A-2, status: declined}}
    events:
      - {trigger: declined, data: A-2}
