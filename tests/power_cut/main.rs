//! Real power cuts, and disks that are full, hung or failing, on loop devices.
//!
//! `RINGKEEP_POWER_CUTS` sets the number of cuts, and `RINGKEEP_SEED` repeats a run's choices.
//! The runs on a failing device have their own settings: see [`device`].

#[path = "../support/mod.rs"]
mod support;

mod cuts;
mod device;
mod disk;
mod faults;
mod image;
mod jobs;
mod ledger;
mod promises;

fn setting<T: std::str::FromStr>(name: &str) -> Option<T> {
    let value = std::env::var(name).ok()?;
    Some(value.parse().unwrap_or_else(|_| panic!("{name} cannot be {value:?}")))
}
