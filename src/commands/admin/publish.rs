//! PUBLISH, which also reaches the subscribers of replicas.

use super::prelude::*;
use crate::engine::pubsub::Space::{self, Channel, Shard};
use crate::engine::table::Channels;

const PUBLISHES: &[F] = &[F::PUBSUB, F::LOADING, F::STALE, F::FAST, F::MAY_REPLICATE];

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    Command::new("publish", 3, |cx, services, args| publish(cx, services, args, Channel), PUBLISHES, &[]).channels(Channels::First),
    Command::new("spublish", 3, |cx, services, args| publish(cx, services, args, Shard), PUBLISHES, &[]).channels(Channels::First),
];

fn publish(cx: &mut Context, services: &Services, args: Args, space: Space) -> CommandResult {
    let (channel, message) = (args[1].to_vec(), args[2].to_vec());
    cx.reply.count(cx.engine.pubsub.count_receivers(space, &channel));
    let replication = Arc::clone(&services.replication);
    // A message may tell of the writes before it, so it waits for them like a read.
    cx.after_commit(move |engine, gate| {
        engine.pubsub.publish(space, &channel, &message, gate);
        replication.send_aside(&[
            if space == Shard { b"SPUBLISH" } else { b"PUBLISH" },
            &channel,
            &message,
        ]);
    });
    Ok(())
}
