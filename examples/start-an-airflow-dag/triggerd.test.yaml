cases:
  each date of sales fires once:
    messages:
      - file: datasets.jsonl
    events:
      - {trigger: sales-ready, data: {date: "2026-03-01", path: "s3://lake/sales/2026-03-01"}}
      - {trigger: sales-ready, data: {date: "2026-03-02", path: "s3://lake/sales/2026-03-02"}}

  an empty dataset starts nothing:
    messages:
      - body: {dataset: sales, date: "2026-03-03", rows: 0, path: "s3://lake/sales/2026-03-03"}
    events: []
