# yaml-language-server: $schema=../../docs/triggerd.schema.json
store: out/triggerd.db

streams:
  shipments:
    file: {path: shipments.jsonl}
    id: body.shipment
    split: body.parcels

triggers:
  heavy-parcel:
    stream: shipments
    when: body.kg > 20
    emit: '{"parcel": body.id, "carrier": parent.carrier}'
