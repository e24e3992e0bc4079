//! PUBLISH, which also reaches the subscribers of replicas.

use super::prelude::*;
use crate::engine::Message;
use crate::engine::pubsub::Space::{self, Channel, Shard};
use crate::engine::table::Channels;

const PUBLISHES: &[F] = &[F::PUBSUB, F::LOADING, F::STALE, F::FAST, F::MAY_REPLICATE];

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    Command::new("publish", 3, |cx, services, args| publish(cx, services, args, Channel), PUBLISHES, &[]).channels(Channels::First),
    Command::new("spublish", 3, |cx, services, args| publish(cx, services, args, Shard), PUBLISHES, &[]).channels(Channels::First),
];

fn publish(cx: &mut Context, services: &Services, args: Args, space: Space) -> CommandResult {
    let (channel, text) = (args[1], args[2]);
    cx.reply.count(cx.engine.pubsub.count_receivers(space, channel));
    cx.send(Message::Published { space, channel: channel.into(), text: text.into() });
    if services.replication.has_stream() {
        let replication = Arc::clone(&services.replication);
        let (channel, text) = (channel.to_vec(), text.to_vec());
        let name: &[u8] = if space == Shard { b"SPUBLISH" } else { b"PUBLISH" };
        let size = (channel.len() + text.len(), replicated_bytes_max(cx));
        cx.after_commit_within(size, move |_, _| replication.send_aside(&[name, &channel, &text]));
    }
    Ok(())
}

/// A unit's messages wait for its commit to go to the replicas. No replica could take more than this.
fn replicated_bytes_max(cx: &Context) -> usize {
    let hard_bytes = cx.config.client_output_buffer_limit.replica.hard_bytes as usize;
    let limit_bytes =
        if hard_bytes == 0 { cx.config.client_query_buffer_limit } else { hard_bytes };
    limit_bytes.min(cx.engine.memory_bytes_max(cx.config) / 8)
}
