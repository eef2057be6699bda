cases:
  a file fires unless it is empty:
    messages:
      - {key: sales.csv, body: {path: /srv/incoming/sales.csv, name: sales.csv, size: 25}}
      - {key: empty.csv, body: {path: /srv/incoming/empty.csv, name: empty.csv, size: 0}}
    events:
      - {trigger: csv-arrived, key: sales.csv, data: {path: /srv/incoming/sales.csv}}
