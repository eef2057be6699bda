# yaml-language-server: $schema=../../docs/triggerd.schema.json
store: out/triggerd.db

streams:
  orders:
    file: {path: orders.jsonl}

triggers:
  big-order:
    stream: orders
    when: body.tenant == "acme" && body.type == "order.created" && body.amount > 100
    emit: '{"order": body.id, "amount": body.amount}'

  eu-invoice:
    stream: orders
    when: body.country in ["DE", "FR"]
    emit: '{"order": body.id, "gross": body.amount * 1.2}'

  refund:
    stream: orders
    when: body.type.startsWith("refund.")
