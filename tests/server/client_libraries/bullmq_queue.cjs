// Runs a BullMQ queue through a crash of the server, and checks that no accepted job is lost.
// The files `crash-now` and `restarted` in the working directory are the signals to and from the
// test. Producers and the worker are at full speed when the crash comes.

const assert = require("node:assert/strict");
const fs = require("node:fs");
const { setTimeout: sleep } = require("node:timers/promises");
const { Queue, Worker } = require("bullmq");

const JOBS_BEFORE_CRASH = 200;
const JOBS_AFTER_CRASH_PER_PRODUCER = 25;
const connection = { host: "127.0.0.1", port: Number(process.argv[2]) };
const accepted = new Map();
const processed = new Set();
let nextNumber = 0;

async function produce(queue, options) {
  for (let afterCrash = 0; afterCrash < JOBS_AFTER_CRASH_PER_PRODUCER; ) {
    const number = nextNumber++;
    if (number === JOBS_BEFORE_CRASH) fs.writeFileSync("crash-now", "");
    const job = await queue.add("double", { number }, options).catch(() => null);
    if (job === null) continue;
    assert.ok(!accepted.has(job.id), `id ${job.id} was given out twice`);
    accepted.set(job.id, number);
    if (fs.existsSync("restarted")) afterCrash++;
  }
}

async function double(job) {
  processed.add(job.data.number);
  return 2 * job.data.number;
}

async function main() {
  const queue = new Queue("jobs", { connection });
  // A job whose reply was cut off comes back once its lock runs out; the default is 30 seconds.
  const recovery = { lockDuration: 2000, stalledInterval: 1000, maxStalledCount: 100 };
  const worker = new Worker("jobs", double, { connection, concurrency: 4, ...recovery });
  for (const emitter of [queue, worker]) emitter.on("error", (error) => console.log(error.message));

  await Promise.all([{}, {}, { priority: 3 }, { delay: 20 }].map((options) => produce(queue, options)));
  while ((await queue.getJobCountByTypes("waiting", "active", "delayed", "prioritized")) > 0) {
    await sleep(50);
  }
  for (const [id, number] of accepted) {
    assert.ok(processed.has(number), `job ${id} never ran`);
    assert.equal((await queue.getJob(id))?.returnvalue, 2 * number, `the result of job ${id}`);
  }
  console.log(`all ${accepted.size} accepted jobs ran`);
  await Promise.all([worker.close(), queue.close()]);
}

main();
