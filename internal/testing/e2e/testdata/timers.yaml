# One trigger of each kind that keeps time.
streams:
  activity:
    file: {path: activity.jsonl}

triggers:
  player-idle:
    stream: activity
    silence: {key: body.player, after: 3s}

  player-online:
    stream: activity
    heartbeat: {key: body.player, start: body.type == "start", end: body.type == "end", every: 2s, max_age: 1m}
    emit: '{"game": body.game}'

  last-move:
    stream: activity
    when: body.type == "move"
    debounce: {key: body.player, quiet: 1s}

  first-move:
    stream: activity
    when: body.type == "move"
    cooldown: {key: body.player, for: 1m}

  moves:
    stream: activity
    when: body.type == "move"
    emit: body.n
    batch: {key: body.player, size: 3, max_wait: 2s}

  tick:
    schedule: {every: 5s}
