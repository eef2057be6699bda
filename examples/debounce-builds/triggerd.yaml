# yaml-language-server: $schema=../../docs/triggerd.schema.json
store: out/triggerd.db

streams:
  pushes:
    file: {path: pushes.jsonl}

triggers:
  build:
    stream: pushes
    when: body.branch == "main"
    debounce:
      key: body.repo
      quiet: ${QUIET:-30s}
      max_wait: 2m
    emit: '{"repo": body.repo, "commit": body.commit}'
