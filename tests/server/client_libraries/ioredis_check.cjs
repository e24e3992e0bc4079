// Uses ioredis with its default settings against the server on the given loopback port.

const assert = require("node:assert/strict");
const { once } = require("node:events");
const { Redis } = require("ioredis");

async function main() {
  const client = new Redis({ host: "127.0.0.1", port: Number(process.argv[2]) });
  const bytes = Buffer.from([0, 255, 13, 10]);
  assert.equal(await client.set("binary", bytes, "EX", 100), "OK");
  assert.deepEqual(await client.getBuffer("binary"), bytes);
  assert.equal(await client.hset("hash", { a: 1, b: 2 }), 2);
  assert.deepEqual(await client.hgetall("hash"), { a: "1", b: "2" });
  await assert.rejects(client.incr("hash"), /WRONGTYPE/);

  const results = await client.multi().set("counter", 40).incrby("counter", 2).exec();
  assert.deepEqual(results, [[null, "OK"], [null, 42]]);
  client.defineCommand("add", { numberOfKeys: 1, lua: "return redis.call('INCRBY', KEYS[1], ARGV[1])" });
  assert.equal(await client.add("counter", 8), 50);
  assert.equal(await client.add("counter", 1), 51);
  assert.deepEqual((await client.scanStream().toArray()).flat().sort(), ["binary", "counter", "hash"]);

  const listener = client.duplicate();
  const popped = listener.blpop("queue", 0);
  await client.rpush("queue", "job");
  assert.deepEqual(await popped, ["queue", "job"]);
  await listener.subscribe("news");
  const message = once(listener, "message");
  assert.equal(await client.publish("news", "hello"), 1);
  assert.deepEqual(await message, ["news", "hello"]);
  await Promise.all([listener.quit(), client.quit()]);
}

main();
