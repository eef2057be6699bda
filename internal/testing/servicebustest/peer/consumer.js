'use strict';
// The links on which clients receive messages. This file reaches into rhea, whose version is therefore pinned.
const rhea = require('rhea');
const frames = require('rhea/lib/frames');
const { encode, long } = require('./message');

const SESSION_FILTER = 'com.microsoft:session-filter';
const SESSION_FILTER_CODE = 0x137000000c;
const TICKS_AT_EPOCH = 621355968000000000n;

const rejection = (condition, description) => rhea.message.rejected({ error: { condition, description } }).described();
const ANSWERS = {
  ok: () => rhea.message.accepted().described(),
  lost: () => rejection('com.microsoft:message-lock-lost', 'The lock is no longer held.'),
  invalid: () => rejection('amqp:not-allowed', 'The description is too long.'),
};

// refuse answers an attach without a terminus, and then detaches with the cause.
function refuse(link, condition, description) {
  link.close({ condition, description });
}

// agree answers an attach with the client's own addresses and modes.
function agree(link, filter) {
  link.set_source({ address: link.source?.address, filter });
  link.set_target({ address: link.target?.address });
  link.local.attach.snd_settle_mode = link.snd_settle_mode;
  link.local.attach.rcv_settle_mode = link.rcv_settle_mode;
  link.local.attach.max_message_size = 1 << 20;
}

// deliveryTag writes a lock token in the byte order of a .NET GUID.
function deliveryTag(token) {
  return Buffer.from([3, 2, 1, 0, 5, 4, 7, 6, 8, 9, 10, 11, 12, 13, 14, 15].map((i) => token[i]));
}

class Consumer {
  constructor(namespace, entity, link) {
    Object.assign(this, { namespace, entity, link, sent: 0, silent: false });
    namespace.consumers.add(this);
    link.on('sendable', () => this.line && entity.pump(this.line));
    link.on('accepted', ({ delivery }) => this.settle(delivery, 'completed'));
    link.on('released', ({ delivery }) => this.settle(delivery, 'released'));
    link.on('modified', ({ delivery }) => {
      this.settle(delivery, delivery.remote_state.undeliverable_here ? 'deferred' : 'abandoned');
    });
    link.on('rejected', ({ delivery }) => {
      const { DeadLetterReason: reason, DeadLetterErrorDescription: description } = delivery.remote_state.error.info;
      this.settle(delivery, 'suspended', { reason, description });
    });

    const wantsSession = link.source.filter?.[SESSION_FILTER] !== undefined;
    if (wantsSession !== Boolean(entity.settings.sessions)) {
      refuse(link, 'amqp:not-allowed', `The entity ${wantsSession ? 'has no' : 'requires'} sessions.`);
    } else if (wantsSession) {
      this.awaitSession();
    } else {
      agree(link);
      this.join(entity.line());
    }
  }

  join(line) {
    this.line = line;
    line.consumers.add(this);
  }

  // awaitSession holds back the answer to the attach until a session is free or the client's timeout has passed.
  awaitSession() {
    const { link, entity } = this;
    link._process = () => {};
    this.stopWaiting = () => {
      clearTimeout(timer);
      entity.acceptors.delete(grant);
      delete link._process;
      link.connection._register();
    };
    const timer = setTimeout(() => {
      this.stopWaiting();
      refuse(link, 'com.microsoft:timeout', 'No session is free.');
    }, link.properties?.['com.microsoft:timeout'] ?? 60000);
    const grant = (line) => {
      this.stopWaiting();
      agree(link, { [SESSION_FILTER]: rhea.types.wrap_described(line.id, SESSION_FILTER_CODE) });
      const ticks = BigInt(entity.lockSession(line)) * 10000n + TICKS_AT_EPOCH;
      link.local.attach.properties = { 'com.microsoft:locked-until-utc': long(ticks) };
      this.join(line);
    };
    entity.accept(grant);
  }

  // rhea counts a message against the credit only once it is written.
  credit() {
    return this.silent ? 0 : Math.max(0, this.link.credit + this.link.delivery_count - this.sent);
  }

  deliver(stored, token, lockedUntil) {
    this.sent++;
    this.link.send(encode(stored, lockedUntil), deliveryTag(token), 0).token = token.toString('hex');
  }

  // settle writes its own dispositions, since rhea merges neighbours that have different outcomes.
  settle(delivery, outcome, details = {}) {
    this.namespace.settle(this.entity, delivery.token, outcome, details, (result) => {
      Object.assign(delivery, { settled: true, remote_settled: true, data: null });
      if (!this.link.is_open()) return;
      const fields = { role: false, first: delivery.id, settled: true, state: ANSWERS[result]() };
      this.link.session.output(frames.disposition(fields));
    });
  }

  evict() {
    this.link.close({ condition: 'com.microsoft:session-lock-lost', description: 'The session lock has expired.' });
  }

  detach() {
    this.leave(true);
    this.link.close({ condition: 'amqp:link:detach-forced', description: 'The service has closed the link.' });
  }

  // leave keeps message locks until they expire. A session that is not closed in good order keeps its lock too.
  leave(orderly) {
    this.stopWaiting?.();
    this.namespace.consumers.delete(this);
    if (this.line?.consumers.delete(this) && orderly && this.entity.settings.sessions) {
      this.entity.unlockSession(this.line, false);
    }
  }
}

module.exports = { Consumer, agree, refuse };
