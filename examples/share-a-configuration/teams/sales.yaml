triggers:
  vip-order:
    stream: orders
    when: body.tenant in vars.vip && body.amount > vars.big
    emit: '{"order": body.id}'
