cases:
  each repository builds its last commit once:
    messages:
      - {file: pushes.jsonl, every: 5s}
      - wait: 1h
    events:
      - {trigger: build, at: 40s, data: {repo: blog, commit: b1}}
      - {trigger: build, at: 45s, data: {repo: shop, commit: a3}}

  pushes that never pause still build after max_wait:
    messages:
      - {at: 0s, body: {repo: shop, branch: main, commit: c1}}
      - {at: 25s, body: {repo: shop, branch: main, commit: c2}}
      - {at: 50s, body: {repo: shop, branch: main, commit: c3}}
      - {at: 75s, body: {repo: shop, branch: main, commit: c4}}
      - {at: 100s, body: {repo: shop, branch: main, commit: c5}}
      - wait: 1h
    events:
      - {trigger: build, at: 2m, data_has: {commit: c5}}
