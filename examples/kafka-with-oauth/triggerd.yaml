# yaml-language-server: $schema=../../docs/triggerd.schema.json
store: out/triggerd.db

# The stream and the sink sign in alike.
x-cluster: &cluster
  brokers: ${KAFKA}
  tls: ${KAFKA_TLS:-true}
  sasl:
    mechanism: OAUTHBEARER
    oauth:
      token_url: ${OAUTH_TOKEN_URL}
      client_id: ${OAUTH_CLIENT_ID}
      client_secret: ${OAUTH_CLIENT_SECRET}
    # Confluent Cloud also needs these:
    # extensions: {logicalCluster: lkc-1234, identityPoolId: pool-abcd}

streams:
  payments:
    kafka: {<<: *cluster, topics: [payments], group: payment-triggers}

triggers:
  declined:
    stream: payments
    when: body.status == "declined"
    emit: body.order
    to: [follow-ups]

sinks:
  follow-ups:
    kafka: {<<: *cluster, topic: follow-ups}
