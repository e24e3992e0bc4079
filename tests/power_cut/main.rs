//! Real power cuts, full disks and hung disks, on loop devices.
//!
//! `RINGKEEP_POWER_CUTS` sets the number of cuts, and `RINGKEEP_SEED` repeats a run's choices.

#[path = "../support/mod.rs"]
mod support;

mod cuts;
mod disk;
mod faults;
mod ledger;
