# yaml-language-server: $schema=../../docs/triggerd.schema.json
store: out/triggerd.db

streams:
  deploys:
    file: {path: deploys.jsonl}

triggers:
  deploy-failed:
    stream: deploys
    when: body.status == "failed" && body.environment == "production"
    # Slack reads &, < and > as markup, so they are escaped.
    emit: |
      {"text": "Deploy of %s failed after %d seconds: %s"
        .format([body.service, body.seconds, body.?error.orValue("no error given")])
        .replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")}
    to: [slack]

sinks:
  slack:
    webhook:
      url: ${WEBHOOK_URL}
      body: event.data
    concurrency: 1
    rate: 1/s
