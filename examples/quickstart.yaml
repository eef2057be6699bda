# Three triggers over one file. From the repository's root:
#
#   go run ./cmd/triggerd run -c examples/quickstart.yaml --drain --print
#
# A second run prints nothing, as every event is already stored. Delete the store to start again.
store: quickstart.db

streams:
  orders:
    file: {path: ../testdata/orders.jsonl}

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
