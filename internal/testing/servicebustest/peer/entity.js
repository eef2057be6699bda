'use strict';
// Queues and subscriptions: locks, delivery counts, sessions and dead letters. Nothing here knows of AMQP.
//
// A consumer has credit(), deliver(stored, token, lockedUntil) and evict().
const { randomBytes } = require('node:crypto');
const { withReason } = require('./message');

// A Line holds the messages that can be received, of one session or of a whole entity without sessions.
class Line {
  constructor(id) {
    this.id = id;
    this.waiting = [];
    this.consumers = new Set();
    this.lockedUntil = 0;
  }

  insert(stored) {
    const after = this.waiting.findLastIndex((other) => other.sequence < stored.sequence);
    this.waiting.splice(after + 1, 0, stored);
  }
}

class Entity {
  constructor(settings, isDeadLetterQueue = false) {
    this.settings = settings;
    this.nextSequence = settings.partitioned ? (51n << 48n) + 1n : 1n;
    this.messages = new Map(); // by sequence number, in order
    this.locks = new Map(); // by token
    this.lines = new Map(); // by session ID
    this.acceptors = new Set(); // functions that wait for a session
    this.counts = { completed: 0, deliveries: 0, failures: 0 };
    if (!isDeadLetterQueue) {
      this.deadLetters = new Entity({ lockMillis: 60000, maxDeliveries: Infinity }, true);
    }
  }

  line(sessionId) {
    const id = this.settings.sessions ? sessionId : '';
    if (!this.lines.has(id)) this.lines.set(id, new Line(id));
    return this.lines.get(id);
  }

  enqueue(content) {
    const state = content.scheduledFor > Date.now() ? 'scheduled' : 'active';
    const stored = { content, state, sequence: this.nextSequence++, enqueued: Date.now(), failures: 0 };
    this.messages.set(stored.sequence, stored);
    if (state === 'active') this.offer(stored);
    else setTimeout(() => this.activate(stored), Math.min(content.scheduledFor - Date.now(), 2 ** 30));
  }

  activate(stored) {
    this.messages.delete(stored.sequence);
    this.enqueue(stored.content);
  }

  offer(stored) {
    const line = this.line(stored.content.sessionId);
    line.insert(stored);
    this.pump(line);
  }

  // pump waits for the end of the current event, so that messages which return together leave in order.
  pump(line) {
    line.pumping ??= setImmediate(() => {
      line.pumping = undefined;
      this.deliver(line);
    });
  }

  deliver(line) {
    if (this.settings.sessions && !line.lockedUntil && line.waiting.length) {
      const [acceptor] = this.acceptors;
      if (this.acceptors.delete(acceptor)) acceptor(line);
    }
    for (const consumer of line.consumers) {
      for (const stored of line.waiting.splice(0, consumer.credit())) {
        // As in the service, an expired message stays visible to a peek for now.
        if (stored.content.ttl && stored.enqueued + stored.content.ttl < Date.now()) continue;
        const token = randomBytes(16);
        const until = line.lockedUntil || Date.now() + this.settings.lockMillis;
        this.locks.set(token.toString('hex'), { stored, line, until });
        this.counts.deliveries++;
        consumer.deliver(stored, token, until);
      }
    }
  }

  // accept calls back with a free session that has messages, at once or when there is one.
  accept(acceptor) {
    const free = [...this.lines.values()].filter((line) => !line.lockedUntil && line.waiting.length);
    if (!free.length) this.acceptors.add(acceptor);
    else acceptor(free.reduce((a, b) => (a.waiting[0].sequence < b.waiting[0].sequence ? a : b)));
  }

  lockSession(line) {
    line.lockedUntil = Date.now() + this.settings.lockMillis;
    return line.lockedUntil;
  }

  // unlockSession returns a session's messages. Only a lock that has expired counts against them.
  unlockSession(line, expired) {
    for (const consumer of line.consumers) if (expired) consumer.evict();
    line.consumers.clear();
    line.lockedUntil = 0;
    for (const [token, lock] of this.locks) {
      if (lock.line === line) this.settle(token, expired ? 'abandoned' : 'released');
    }
    this.pump(line);
  }

  // renew returns the new end of a lock, or undefined if it is lost.
  renew(token) {
    const lock = this.locks.get(token);
    if (lock) lock.until = Date.now() + this.settings.lockMillis;
    return lock?.until;
  }

  // settle reports false if the lock is lost.
  settle(token, outcome, reason, description) {
    const stored = this.locks.get(token)?.stored;
    if (!this.locks.delete(token)) return false;
    if (outcome === 'abandoned') {
      this.counts.failures++;
      if (++stored.failures >= this.settings.maxDeliveries) [outcome, reason] = ['suspended', 'MaxDeliveryCountExceeded'];
    }
    if (outcome === 'abandoned' || outcome === 'released') this.offer(stored);
    else if (outcome === 'deferred') stored.state = 'deferred';
    else this.messages.delete(stored.sequence);
    if (outcome === 'completed') this.counts.completed++;
    if (outcome === 'suspended') this.deadLetters.enqueue(withReason(stored.content, reason, description));
    return true;
  }

  // expire ends the locks that are due by the given time.
  expire(time) {
    if (this.settings.sessions) {
      for (const line of this.lines.values()) {
        if (line.lockedUntil && line.lockedUntil <= time) this.unlockSession(line, true);
      }
    } else {
      for (const [token, lock] of this.locks) if (lock.until <= time) this.settle(token, 'abandoned');
    }
    this.deadLetters?.expire(time);
  }

  peek(from, count) {
    const page = [];
    for (const stored of this.messages.values()) {
      if (stored.sequence >= from && page.push(stored) === count) break;
    }
    return page;
  }

  sessionIds() {
    return [...new Set(Array.from(this.messages.values(), (stored) => stored.content.sessionId))];
  }

  stats() {
    const sessions = [...this.lines.values()].filter((line) => line.lockedUntil).length;
    return { ...this.counts, sessions, messages: this.messages.size, locked: this.locks.size };
  }
}

module.exports = { Entity };
