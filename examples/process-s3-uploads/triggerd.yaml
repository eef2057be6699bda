# yaml-language-server: $schema=../../docs/triggerd.schema.json
store: out/triggerd.db

streams:
  uploads:
    sqs: {queue_url: "${QUEUE_URL}"}
    # SNS can put one notification on the queue twice, and each copy then has an SQS ID of its own.
    id: body.MessageId
    split: json.parse(body.Message).value().Records

triggers:
  new-csv:
    stream: uploads
    when: body.eventName.startsWith("ObjectCreated:") && body.s3.object.key.endsWith(".csv")
    emit: '{"bucket": body.s3.bucket.name, "key": url.decode(body.s3.object.key)}'
