// Uses node-redis's client-side cache against the server on the given loopback port.

const assert = require("node:assert/strict");
const { createClient } = require("redis");

async function main() {
  const socket = { host: "127.0.0.1", port: Number(process.argv[2]) };
  const cached = await createClient({ socket, RESP: 3, clientSideCache: { maxEntries: 100 } }).connect();
  const writer = await createClient({ socket }).connect();

  await writer.set("key", "first");
  for (let count = 0; count < 100; count++) {
    assert.equal(await cached.get("key"), "first");
  }
  assert.match(await writer.info("commandstats"), /cmdstat_get:calls=1,/);

  // An invalidation arrives before the reply to any later command.
  for (const [change, expected] of [[["SET", "key", "second"], "second"], [["FLUSHALL"], null]]) {
    await writer.sendCommand(change);
    await cached.ping();
    assert.equal(await cached.get("key"), expected);
  }
  await Promise.all([cached.close(), writer.close()]);
}

main();
