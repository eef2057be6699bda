'use strict';
// A stand-in for Azure Service Bus, on a loopback port. It prints the port, then answers each line of JSON on standard
// input with one on standard output. It exits when standard input ends, as it does when the parent dies.
//
// Usage: node main.js KEY BEARER_TOKEN
const net = require('node:net');
const readline = require('node:readline');
const rhea = require('rhea');
const { Consumer, agree, refuse } = require('./consumer');
const { answer } = require('./management');
const { unpack, withTypedProperty } = require('./message');
const { Namespace } = require('./namespace');

const namespace = new Namespace(process.argv[2], process.argv[3]);
const container = rhea.create_container({ autosettle: false, treat_modified_as_released: false });
container.sasl_server_mechanisms.enable_anonymous();

const isNode = (address) => address === '$cbs' || address.endsWith('/$management');

// admit refuses a link that lacks a token or an entity.
function admit(link, address) {
  if (address === '$cbs') return true;
  const exists = namespace.find(address) || namespace.destinations(address.replace('/$management', '')).length;
  if (!link.connection.authorized) refuse(link, 'amqp:unauthorized-access', 'No token was accepted.');
  else if (!exists) refuse(link, 'amqp:not-found', `There is no entity at '${address}'.`);
  return link.connection.authorized && exists;
}

container.on('sender_open', ({ sender: link }) => {
  const { address } = link.source;
  if (!admit(link, address)) return;
  const entity = namespace.find(address);
  if (isNode(address)) agree(link);
  else if (entity) link.consumer = new Consumer(namespace, entity, link);
  else refuse(link, 'amqp:not-allowed', 'A topic is read through a subscription.');
});

container.on('receiver_open', ({ receiver: link }) => {
  if (admit(link, link.target.address)) agree(link);
});

container.on('message', (context) => {
  const { receiver, session, connection, message: request } = context;
  const { address } = receiver.target;
  if (!isNode(address)) {
    const contents = unpack(context);
    for (const entity of namespace.destinations(address)) contents.forEach((content) => entity.enqueue(content));
    return;
  }
  answer(namespace, connection, address, request, ([status, body, description = '']) => {
    session.find_sender((link) => link.is_open() && link.target.address === request.reply_to)?.send({
      correlation_id: request.message_id,
      application_properties: { 'status-code': rhea.types.wrap_int(status), 'status-description': description },
      body,
    });
  });
});

container.on('sender_close', ({ sender }) => sender.consumer?.leave(true));
container.on('session_close', ({ session }) => session.each_sender((link) => link.consumer?.leave(true)));
for (const event of ['receiver_close', 'connection_close', 'disconnected']) container.on(event, () => {});
container.on('error', (error) => console.error(error));

const server = net.createServer({ noDelay: true }, (socket) => {
  // rhea writes each frame by itself.
  const write = socket.write.bind(socket);
  socket.write = (bytes) => {
    if (!socket.writableCorked) {
      socket.cork();
      process.nextTick(() => socket.uncork());
    }
    return write(bytes);
  };
  const connection = container.create_connection({ session_buffer_size: 1 << 20, reconnect: false });
  connection.accept(socket);
  socket.on('close', () => connection.each_sender((link) => link.consumer?.leave(false)));
});

const commands = {
  create: ({ address, settings }) => namespace.create(address, settings),
  delete: ({ address }) => namespace.delete(address),
  expire: ({ address }) => namespace.find(address).expire(Infinity),
  send: ({ address, message }) => { namespace.find(address).enqueue(withTypedProperty(message)); },
  faults: ({ faults }) => namespace.setFaults(faults),
  detach: () => namespace.consumers.forEach((consumer) => consumer.detach()),
  silence: () => namespace.consumers.forEach((consumer) => { consumer.silent = true; }),
  stats: ({ address }) => ({
    ...namespace.find(address).stats(), surveys: namespace.surveys, heldSettlements: namespace.heldSettlements.length,
  }),
};

server.listen(0, '127.0.0.1', () => {
  console.log(JSON.stringify({ port: server.address().port }));
  readline.createInterface({ input: process.stdin })
    .on('line', (line) => {
      const request = JSON.parse(line);
      console.log(JSON.stringify(commands[request.command](request) ?? {}));
    })
    .on('close', () => process.exit(0));
});
