cases:
  each heavy parcel fires, with its shipment's carrier:
    messages:
      - body: {shipment: s-1, carrier: rail, parcels: [{id: a, kg: 31}, {id: b, kg: 2}, {id: c, kg: 24}]}
    events:
      - {trigger: heavy-parcel, message_id: 0/s-1, data: {parcel: a, carrier: rail}}
      - {trigger: heavy-parcel, message_id: 2/s-1, data: {parcel: c, carrier: rail}}

  a shipment with no parcels fires nothing:
    messages:
      - body: {shipment: s-2, parcels: []}
      - body: {shipment: s-3}
    events: []

  a bad parcel costs only itself:
    messages:
      - body: {shipment: s-4, carrier: air, parcels: [{id: e, kg: heavy}, {id: f, kg: 40}]}
    events:
      - {trigger: heavy-parcel, data: {parcel: f, carrier: air}}
    dead_letters:
      - {trigger: heavy-parcel, message_id: 0/s-4}

  parcels that are no list make one dead letter:
    messages:
      - body: {shipment: s-5, parcels: none}
    dead_letters:
      - {reason: want a list}
