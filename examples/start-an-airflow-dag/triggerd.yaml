# yaml-language-server: $schema=../../docs/triggerd.schema.json
store: out/triggerd.db

streams:
  datasets:
    file: {path: datasets.jsonl}
    # If the publisher announces the same dataset and date twice, the DAG runs once.
    id: body.dataset + "/" + body.date

triggers:
  sales-ready:
    stream: datasets
    when: body.dataset == "sales" && body.rows > 0
    emit: '{"date": body.date, "path": body.path}'
    to: [report]

sinks:
  report:
    airflow:
      url: ${AIRFLOW_URL}
      username: ${AIRFLOW_USERNAME}
      password: ${AIRFLOW_PASSWORD}
      dag: sales_report
      data: event.data
