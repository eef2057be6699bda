cases:
  a record that comes again, out of order, fires once:
    messages:
      - {id: jobs/0/1, body: &cat {kind: thumbnail, image: cat.png}}
      - {id: jobs/0/2, body: {kind: thumbnail, image: dog.png}}
      - {id: jobs/0/3, body: {kind: ping}}
      - {id: jobs/0/1, body: *cat}
    events:
      - {trigger: thumbnail, data: cat.png}
      - {trigger: thumbnail, data: dog.png}
