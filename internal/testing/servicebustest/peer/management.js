'use strict';
// Requests to $cbs and to an entity's $management node. Each returns [status, body, description].
const { types } = require('rhea');
const { encode } = require('./message');

const TIMESTAMP = 0x83;
const LOCK_LOST = [410, null, 'The lock is no longer held.'];
const SURVEYS = ['com.microsoft:peek-message', 'com.microsoft:get-message-sessions'];

const operations = {
  'com.microsoft:renew-lock'(entity, body) {
    const ends = body['lock-tokens'].map((token) => entity.renew(token.toString('hex')));
    return ends.includes(undefined) ? LOCK_LOST : [200, { expirations: types.wrap_array(ends, TIMESTAMP) }];
  },

  'com.microsoft:renew-session-lock'(entity, body, request) {
    const line = entity.line(body['session-id']);
    const link = request.application_properties['associated-link-name'];
    if (![...line.consumers].some((consumer) => consumer.link.name === link)) return LOCK_LOST;
    return [200, { expiration: new Date(entity.lockSession(line)) }];
  },

  'com.microsoft:peek-message'(entity, body) {
    const from = body['from-sequence-number'];
    const page = entity.peek(Buffer.isBuffer(from) ? from.readBigInt64BE() : BigInt(from), body['message-count']);
    // The answer must fit in the largest message that the link was agreed to carry.
    const messages = [];
    let room = 1_000_000;
    for (const stored of page) {
      const message = encode(stored);
      room -= message.length;
      if (room < 0 && messages.length) break;
      messages.push({ message });
    }
    return messages.length ? [200, { messages }] : [204];
  },

  'com.microsoft:get-message-sessions'(entity, body) {
    const ids = entity.settings.sessions ? entity.sessionIds().slice(body.skip, body.skip + body.top) : [];
    return ids.length ? [200, { 'sessions-ids': ids }] : [204];
  },
};

// answer passes the result of a request to reply, perhaps later.
function answer(namespace, connection, address, request, reply) {
  const { application_properties: { operation }, body } = request;
  if (address === '$cbs') {
    connection.authorized = namespace.accepts(body);
    // Quoting the token lets tests see that a client keeps it out of its errors.
    return reply(connection.authorized ? [202] : [401, null, `InvalidSignature: ${body} is not accepted.`]);
  }
  const entity = namespace.find(address);
  if (!entity) return reply([404, null, `There is no entity at '${address}'.`]);
  if (operation === 'com.microsoft:update-disposition') {
    const details = { reason: body['deadletter-reason'], description: body['deadletter-description'] };
    const results = { ok: [200], lost: LOCK_LOST, invalid: [400, null, 'The description is too long.'] };
    const token = body['lock-tokens'][0].toString('hex');
    return namespace.settle(entity, token, body['disposition-status'], details, (result) => reply(results[result]));
  }
  const survey = SURVEYS.includes(operation);
  if (survey) namespace.surveys++;
  if (survey && namespace.faults.throttleSurveys) return reply([503, null, 'The namespace is being throttled.']);
  if (!operations[operation] || (survey && namespace.faults.declineSurveys)) {
    return reply([501, null, `${operation} is not implemented.`]);
  }
  return reply(operations[operation](entity, body, request));
}

module.exports = { answer };
