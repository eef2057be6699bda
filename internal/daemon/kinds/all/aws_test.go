package all_test

import "testing"

func TestAWSMistakesAreReportedAtTheirKeys(t *testing.T) {
	_, report := load(t, map[string]string{"t.yaml": `streams:
  a:
    sqs:
      queue_url: arn:aws:sqs:eu-west-1:1:q
      endpoint: localhost:4566
      secret_access_key: hunter2
      role_arn: reader
      wait_time: 21s
  b: {sqs: {queue_url: "https://sqs.eu-west-1.amazonaws.com/1/b", region: us-east-1}}
  c: {sqs: {queue_url: "http://q.test/1/c", dead_letter_queue_url: "http://q.test/1/c"}}
  d: {sqs: {queue_url: "http://q.test/1/d.fifo"}}
  e: {sqs: {queue_url: "http://q.test/1/d.fifo/"}}
  f: {kafka: {brokers: k.test, topics: [f], sasl: {mechanism: PLAIN, aws: {profile: p}}}}
  g: {kafka: {brokers: k.test, topics: [g], sasl: {mechanism: AWS_MSK_IAM, password: hunter2}}}
  h: {kafka: {brokers: k.test, topics: [h], sasl: {mechanism: AWS_MSK_IAM, aws: {external_id: hunter2}}}}
`})
	wantMistakesAt(t, report,
		"4: streams.a.sqs.queue_url: want a queue's URL",
		"5: streams.a.sqs.endpoint: want http://",
		"6: streams.a.sqs.secret_access_key: needs access_key_id",
		`7: streams.a.sqs.role_arn: "reader" is not of the form`,
		"8: streams.a.sqs.wait_time: wait time 21s",
		"9: streams.b.sqs.region: the queue is in region eu-west-1",
		"10: streams.c.sqs.dead_letter_queue_url: dead-letter queue c is also the queue that is read",
		`12: streams.e: stream "d" also reads queue http://q.test/1/d.fifo`,
		"13: streams.f.kafka.sasl.aws: needs the mechanism AWS_MSK_IAM",
		"14: streams.g.kafka.sasl: AWS_MSK_IAM takes no password",
		"15: streams.h.kafka.sasl.aws.external_id: an external ID or an STS endpoint needs a role",
	)
}
