triggers:
  acme-large-order:
    stream: orders
    when: body.customer == "acme" && body.amount >= 1000
    emit: body.id

  acme-urgent:
    stream: orders
    when: body.customer == "acme" && "urgent" in body.tags
    emit: body.id
