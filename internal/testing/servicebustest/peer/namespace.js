'use strict';
// The entities by address, the credentials, and the faults that a test has asked for.
const { createHmac } = require('node:crypto');
const { Entity } = require('./entity');

const MAX_DESCRIPTION = 4096;

class Namespace {
  constructor(key, bearerToken) {
    this.key = key;
    this.bearerToken = bearerToken;
    this.entities = new Map();
    this.consumers = new Set();
    this.faults = { loseLocks: 0, holdSettlements: false, declineSurveys: false };
    this.heldSettlements = [];
    this.surveys = 0;
    setInterval(() => this.entities.forEach((entity) => entity.expire(Date.now())), 20);
  }

  create(address, settings) {
    this.entities.set(address, new Entity(settings));
  }

  delete(address) {
    const entity = this.entities.get(address);
    this.entities.delete(address);
    for (const consumer of this.consumers) if (consumer.entity === entity) consumer.detach();
  }

  find(address) {
    const [, path, dead] = /^(.*?)(\/\$DeadLetterQueue)?(\/\$management)?$/.exec(address);
    return dead ? this.entities.get(path)?.deadLetters : this.entities.get(path);
  }

  // destinations returns a queue, or the subscriptions of a topic.
  destinations(address) {
    return [...this.entities]
      .filter(([path]) => path === address || path.startsWith(`${address}/Subscriptions/`))
      .map(([, entity]) => entity);
  }

  accepts(token) {
    const field = (name) => new RegExp(`\\b${name}=([^&]*)`).exec(token)?.[1] ?? '';
    const signature = createHmac('sha256', this.key).update(`${field('sr')}\n${field('se')}`).digest('base64');
    return token === this.bearerToken || decodeURIComponent(field('sig')) === signature;
  }

  // settle calls back with 'ok', 'lost' or 'invalid', unless settlements are being held.
  settle(entity, token, outcome, { reason, description }, answer) {
    const settle = () => {
      if (description?.length > MAX_DESCRIPTION) return answer('invalid');
      if (outcome !== 'released' && this.faults.loseLocks > 0) {
        this.faults.loseLocks--;
        entity.settle(token, 'abandoned');
      }
      return answer(entity.settle(token, outcome, reason, description) ? 'ok' : 'lost');
    };
    if (this.faults.holdSettlements && outcome !== 'released') this.heldSettlements.push(settle);
    else settle();
  }

  setFaults(faults) {
    this.faults = faults;
    if (!faults.holdSettlements) this.heldSettlements.splice(0).forEach((settle) => settle());
  }
}

module.exports = { Namespace };
