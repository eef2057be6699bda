"""Writes sample records with confluent-kafka's serializers, and prints each beside the JSON that it stands for.

The argument is the URL of a schema registry.
"""

import base64
import json
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import UTC, datetime, time
from decimal import Decimal
from functools import cache

from confluent_kafka.schema_registry import (
    Schema,
    SchemaReference,
    SchemaRegistryClient,
    header_schema_id_serializer,
)
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.confluent.type import decimal_pb2
from confluent_kafka.schema_registry.json_schema import JSONSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import MessageField, SerializationContext
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory, text_format, timestamp_pb2
from google.protobuf.message import Message
from google.type import money_pb2

Serializer = Callable[[object, SerializationContext], bytes | None]

registry = SchemaRegistryClient({"url": sys.argv[1]})
IN_PREFIX: dict[str, object] = {"subject.name.strategy.type": "TOPIC"}
IN_HEADER: dict[str, object] = {**IN_PREFIX, "schema.id.serializer": header_schema_id_serializer}


@dataclass
class Part:
    """A key or a value."""

    serializer: Serializer
    value: object
    plain: object


def record(topic: str, value: Part | None, key: Part | None = None) -> dict[str, object]:
    headers: list[tuple[str, bytes]] = []
    result: dict[str, object] = {}
    for name, field, part in (("Key", MessageField.KEY, key), ("Value", MessageField.VALUE, value)):
        if part is None:
            continue
        written = part.serializer(part.value, SerializationContext(topic, field, headers))
        result[name] = base64.b64encode(written or b"").decode()
        is_text_key = part is key and isinstance(part.plain, str)
        result["Plain" + name] = part.plain if is_text_key else json.dumps(part.plain, separators=(",", ":"))
    result["Headers"] = {name: base64.b64encode(data).decode() for name, data in headers}
    return result


def avro_record(name: str, /, **fields: object) -> dict[str, object]:
    return {"type": "record", "name": name, "fields": [{"name": key, "type": kind} for key, kind in fields.items()]}


def nullable(kind: str, logical_type: str, **attributes: int) -> list[object]:
    return ["null", {"type": kind, "logicalType": logical_type, **attributes}]


def avro_orders(conf: dict[str, object]) -> Iterator[dict[str, object]]:
    customer = Schema(json.dumps(avro_record("shop.Customer", name="string", vip="boolean")), "AVRO")
    registry.register_schema("customer", customer)
    order = avro_record(
        "shop.Order",
        id="long",
        status={"type": "enum", "name": "Status", "symbols": ["NEW", "PAID"]},
        customer=["null", "shop.Customer"],
        price=nullable("bytes", "decimal", precision=9, scale=2),
        placed=nullable("long", "timestamp-micros"),
        cutoff=nullable("int", "time-millis"),
        tags={"type": "map", "values": "int"},
    )
    schema = Schema(json.dumps(order), "AVRO", [SchemaReference("shop.Customer", "customer", 1)])
    write = AvroSerializer(registry, schema, conf=conf)
    write_key = AvroSerializer(registry, '"string"', conf=conf)

    empty = {"id": 1, "status": "NEW", "customer": None, "price": None, "placed": None, "cutoff": None, "tags": {}}
    yield record("avro", Part(write, empty, empty))
    full = {**empty, "id": 2**63 - 1, "status": "PAID", "customer": {"name": "Acme", "vip": True}}
    written = {"price": Decimal("0.33"), "placed": datetime(2026, 1, 1, tzinfo=UTC), "cutoff": time(0, 0, 1)}
    plain = {"price": 0.33, "placed": 1767225600000000, "cutoff": 1000}
    value = Part(write, {**full, **written, "tags": {"b": 2, "a": 1}}, {**full, **plain, "tags": {"a": 1, "b": 2}})
    yield record("avro", value, Part(write_key, "order-2", "order-2"))
    yield record("blob", Part(AvroSerializer(registry, '"bytes"', conf=conf), b"\x02\xff", "Av8="))


@cache
def protobuf_types() -> dict[str, type[Message]]:
    customer = """name: "shop/customer.proto" package: "shop" syntax: "proto3"
        message_type { name: "Customer" field { name: "name" number: 1 type: TYPE_STRING } }"""
    order = f"""name: "shop/order.proto" package: "shop" syntax: "proto3"
        dependency: ["shop/customer.proto", "{timestamp_pb2.DESCRIPTOR.name}", "{money_pb2.DESCRIPTOR.name}",
                     "{decimal_pb2.DESCRIPTOR.name}"]
        message_type {{ name: "Ping" field {{ name: "count" number: 1 type: TYPE_INT32 }} }}
        message_type {{
          name: "Order"
          field {{ name: "id" number: 1 type: TYPE_UINT64 }}
          field {{ name: "is_gift" number: 2 type: TYPE_BOOL }}
          field {{ name: "customer" number: 3 type_name: ".shop.Customer" }}
          field {{ name: "placed" number: 4 type_name: ".google.protobuf.Timestamp" }}
          field {{ name: "price" number: 5 type_name: ".confluent.type.Decimal" }}
          field {{ name: "fee" number: 6 type_name: ".google.type.Money" }}
          nested_type {{ name: "Key" field {{ name: "id" number: 1 type: TYPE_INT64 }} }}
        }}"""
    pool = descriptor_pool.Default()
    for text in (customer, order):
        pool.AddSerializedFile(text_format.Parse(text, descriptor_pb2.FileDescriptorProto()).SerializeToString())
    names = ("Ping", "Order", "Order.Key")
    return {name: message_factory.GetMessageClass(pool.FindMessageTypeByName("shop." + name)) for name in names}


def protobuf_orders(conf: dict[str, object]) -> Iterator[dict[str, object]]:
    types = protobuf_types()

    def part(name: str, fields: dict[str, object], plain: dict[str, object]) -> Part:
        return Part(ProtobufSerializer(types[name], registry, conf), types[name](**fields), plain)

    yield record("protobuf", part("Ping", {}, {"count": 0}))
    fields = {"id": 2**64 - 1, "is_gift": False, "customer": {"name": "Acme"}}
    written = {"placed": {"seconds": 1767225600}, "price": {"value": b"\xdf", "scale": 2}, "fee": {"units": 3}}
    plain = {"placed": "2026-01-01T00:00:00Z", "price": -0.33, "fee": {"currency_code": "", "units": 3, "nanos": 0}}
    key = part("Order.Key", {"id": 7}, {"id": 7})
    yield record("protobuf", part("Order", {**fields, **written}, {**fields, **plain}), key)


def json_orders(conf: dict[str, object]) -> Iterator[dict[str, object]]:
    schema = json.dumps({"title": "Order", "type": "object", "properties": {"id": {"type": "integer"}}})
    order = {"id": 3, "status": "PAID"}
    yield record("json", Part(JSONSerializer(schema, registry, conf=conf), order, order))


def debezium_changes(conf: dict[str, object]) -> Iterator[dict[str, object]]:
    envelope = avro_record(
        "db-1.public.users.Envelope",
        before=["null", avro_record("Value", id="int", email=["null", "string"])],
        after=["null", "Value"],
        source=avro_record("io.debezium.connector.postgresql.Source", table="string", lsn=["null", "long"]),
        op="string",
        ts_ms=["null", "long"],
    )
    write = AvroSerializer(registry, json.dumps(envelope), conf=conf)
    write_key = AvroSerializer(registry, json.dumps(avro_record("db-1.public.users.Key", id="int")), conf=conf)
    key = Part(write_key, {"id": 9}, {"id": 9})
    old, new = {"id": 9, "email": None}, {"id": 9, "email": "a@example.com"}
    for before, after, op in ((None, old, "c"), (old, new, "u"), (new, None, "d")):
        change = {"before": before, "after": after, "source": {"table": "users", "lsn": 1}, "op": op, "ts_ms": 5}
        yield record("users", Part(write, change, change), key)
    yield record("users", None, key)


writers = (avro_orders, protobuf_orders, json_orders, debezium_changes)
json.dump([written for conf in (IN_PREFIX, IN_HEADER) for writer in writers for written in writer(conf)], sys.stdout)
