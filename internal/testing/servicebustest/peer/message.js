'use strict';
// Messages are kept as the sections that their sender encoded, since decoding and encoding again changes number types.
const rhea = require('rhea');
const { types } = rhea;

const ANNOTATIONS = 0x72, PROPERTIES = 0x73, APPLICATION = 0x74;
const STATES = { active: 0, deferred: 1, scheduled: 2 };

// rhea hands over only the decoded form of a message.
const decode = rhea.message.decode;
rhea.message.decode = (bytes) => Object.assign(decode(bytes), { bytes });

function section(code, value) {
  const writer = new types.Writer();
  writer.write(types.described(types.wrap_ulong(code), value));
  return writer.toBuffer();
}

function long(value) {
  const bytes = Buffer.alloc(8);
  bytes.writeBigInt64BE(BigInt(value));
  return types.wrap_long(bytes);
}

// parse splits an encoded message into what the broker reads and what it passes on.
function parse(bytes) {
  const { group_id: sessionId, ttl, message_annotations: annotations = {} } = decode(bytes);
  const content = {
    sessionId, ttl,
    partitionKey: annotations['x-opt-partition-key'],
    scheduledFor: annotations['x-opt-scheduled-enqueue-time'],
    properties: section(PROPERTIES, types.wrap_list([])),
    application: Buffer.alloc(0),
    body: [],
  };
  for (const reader = new types.Reader(bytes); reader.remaining();) {
    const start = reader.position;
    const code = reader.read().descriptor.value;
    const raw = Buffer.from(bytes.subarray(start, reader.position));
    if (code === PROPERTIES) content.properties = raw;
    else if (code === APPLICATION) content.application = raw;
    else if (code > APPLICATION) content.body.push(raw);
  }
  return content;
}

// unpack returns the messages of a transfer, which may be a batch.
function unpack({ message, format }) {
  if (!format) return [parse(message.bytes)];
  const { content, multiple } = decode(message).body;
  return (multiple ? content : [content]).map(parse);
}

// typedValue returns zeros of the named AMQP type. For "DESCRIPTOR=VALUE" it returns a described long or string.
function typedValue(type) {
  const [descriptor, text] = type.split('=');
  if (text === undefined) {
    return type === 'CharUTF32' ? types.CharUTF32(0) : types[type](Buffer.alloc(Number(type.slice(7)) / 8));
  }
  return types.described(types.wrap_symbol(descriptor), /^-?\d+$/.test(text) ? long(BigInt(text)) : types.wrap(text));
}

// withTypedProperty returns a message whose one property is a typedValue.
function withTypedProperty({ session, body, property, type }) {
  const content = parse(rhea.message.encode({ group_id: session, body: rhea.message.data_section(Buffer.from(body)) }));
  return { ...content, application: section(APPLICATION, types.Map32([types.wrap(property), typedValue(type)])) };
}

// withReason returns the content with the two properties of a dead letter.
function withReason(content, reason, description) {
  const added = { DeadLetterReason: reason ?? '', DeadLetterErrorDescription: description ?? '' };
  const old = content.application.length ? new types.Reader(content.application).read().value : [];
  const kept = old.filter((_, i) => !Object.hasOwn(added, old[i - (i % 2)].value));
  const items = [...kept, ...Object.entries(added).flat().map(types.wrap)];
  return { ...content, ttl: undefined, scheduledFor: undefined, application: section(APPLICATION, types.Map32(items)) };
}

// encode returns a stored message as a receiver or a peek sees it.
function encode(stored, lockedUntil) {
  const { content } = stored;
  const annotations = {
    'x-opt-sequence-number': long(stored.sequence),
    'x-opt-enqueued-time': new Date(stored.enqueued),
    'x-opt-message-state': types.wrap_int(STATES[stored.state]),
  };
  if (lockedUntil) annotations['x-opt-locked-until'] = new Date(lockedUntil);
  if (content.partitionKey) annotations['x-opt-partition-key'] = content.partitionKey;
  const header = new types.Writer();
  header.write(rhea.message.header({ delivery_count: stored.failures, ttl: content.ttl }).described());
  return Buffer.concat([
    header.toBuffer(), section(ANNOTATIONS, types.wrap_symbolic_map(annotations)),
    content.properties, content.application, ...content.body,
  ]);
}

module.exports = { encode, long, unpack, withReason, withTypedProperty };
