vars:
  managers: {acme: north, globex: south}

triggers:
  vip-complaint:
    stream: orders
    when: body.tenant in vars.vip && has(body.complaint)
    emit: '{"order": body.id, "desk": vars.managers[body.tenant]}'
    to: [pager]
