// A client written from docs/protocol.md alone. Run `npm install` here and `flowjump serve`, then
// `node client.mjs tcp://127.0.0.1:5555`. It minimises ½(u₁ − 1)² + 2(u₂ + 2)².
import { decode, encode } from "@msgpack/msgpack";
import { Dealer } from "zeromq";

const endpoint = process.argv[2] ?? "tcp://127.0.0.1:5555";
const loop = "javascript";
const period = 0.1;

function pack(numbers) {
  const bytes = Buffer.alloc(8 * numbers.length);
  numbers.forEach((number, i) => bytes.writeDoubleLE(number, 8 * i));
  return bytes;
}

function unpack(bytes) {
  const buffer = Buffer.from(bytes);
  return Array.from({ length: buffer.length / 8 }, (_, i) => buffer.readDoubleLE(8 * i));
}

function connect() {
  const socket = new Dealer({ receiveTimeout: 1000, linger: 0 });
  socket.connect(endpoint);
  return socket;
}

let socket = connect();

async function ask(request) {
  for (let attempt = 0; attempt < 5; attempt++) {
    await socket.send(encode({ version: 1, ...request }));
    const frames = await socket.receive().catch(() => null);
    if (frames) {
      const reply = decode(frames[0]);
      if (reply.type === "error") throw new Error(`${reply.code}: ${reply.message}`);
      return reply;
    }
    // A new socket cannot receive the late reply to an old request.
    socket.close();
    socket = connect();
  }
  throw new Error(`the node at ${endpoint} does not answer`);
}

const settings = { algorithm: "hhb", parameters: { damping: 1.5, dwell: 0.5 }, period, u0: pack([0, 0]) };
const opened = await ask({ type: "open", loop, settings });
let u = unpack(opened.u);
for (let seq = opened.next_seq; seq < opened.next_seq + 300; seq++) {
  const gradient = pack([u[0] - 1, 4 * (u[1] + 2)]);
  u = unpack((await ask({ type: "measure", loop, seq, t: seq * period, gradient })).u);
}
await ask({ type: "close", loop });
socket.close();
console.log(JSON.stringify(u));
