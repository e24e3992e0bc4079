//! Tests that need several floors at once, and the test of the floors themselves.

mod command_table;
mod floors;
mod simulation;
mod snapshot_model;
mod snapshot_stream;

use std::sync::Arc;

use crate::config::Config;
use crate::engine::Engine;

fn engine(config: Config) -> Arc<Engine> {
    Engine::new(config, crate::commands::all()).expect("the settings are valid")
}
