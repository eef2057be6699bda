cases:
  a notification that SNS sends twice fires once for its object:
    messages:
      - body: &upload
          MessageId: n-1
          Message: >-
            {"Records": [{"eventName": "ObjectCreated:Put",
            "s3": {"bucket": {"name": "reports"}, "object": {"key": "a+b.csv"}}}]}
      - body: *upload
    events:
      - {trigger: new-csv, message_id: 0/n-1, data: {bucket: reports, key: a b.csv}}

  the test event of S3 fires nothing, and is no dead letter:
    messages:
      - body: {MessageId: n-2, Message: '{"Event": "s3:TestEvent"}'}
    events: []
    dead_letters: []
