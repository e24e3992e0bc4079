//! Orders of events that matter, and that few seeds produce.

use super::drive::{Fault, Requests};
use super::passes;
use super::plan::Event::{self, *};
use super::plan::Setup;
use crate::image::FileSystem;
use crate::ledger::Values;
use crate::promises::{ALWAYS, EVERYSEC, Policy};

fn play_on_ext4(policy: Policy, values: Values, events: &[Event]) {
    let args = vec!["--appendonly", "yes", "--appendfsync", policy.name, "--save", ""];
    let setup = Setup { file_system: FileSystem::Ext4, sector_bytes: 512, policy, values, args };
    assert!(passes(0, &setup, events), "under {}", policy.name);
}

/// ext4 takes a second buffered write of pages whose writeback failed, and does not store it.
#[test]
#[ignore = "needs root, FUSE and loop devices"]
fn writes_after_an_outage_outlive_the_page_cache() {
    let outage =
        [Start, Work { ms: 100 }, Fail(Fault::all(Requests::DataWrites)), Work { ms: 600 }];
    let aftermath = [Resume, Work { ms: 100 }, Sync, Terminate, Remount, Start];
    for policy in [ALWAYS, EVERYSEC] {
        for repair in [&[Heal][..], &[Kill, Heal, Start]] {
            play_on_ext4(policy, Values::Large, &[&outage, repair, &aftermath].concat());
        }
    }
}

/// A cut can keep bytes past the end of a file, in its last block. ext4 shows them again if the
/// next cut keeps a larger size, but not the bytes that were appended.
#[test]
#[ignore = "needs root, FUSE and loop devices"]
fn writes_that_one_cut_lost_do_not_return_after_the_next() {
    let cut = Cut { kept_percent: 100 };
    let size_is_lost =
        [Work { ms: 30 }, Sync, Fail(Fault::all(Requests::Flushes)), Work { ms: 350 }, cut, Start];
    let bytes_are_lost = [Work { ms: 100 }, CommitJournal, cut, Start];
    let round = [&size_is_lost[..], &bytes_are_lost].concat();
    play_on_ext4(EVERYSEC, Values::Small, &[vec![Start], round.repeat(6)].concat());
}
