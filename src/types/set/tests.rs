use std::collections::BTreeSet;

use super::*;
use crate::types::{Draft, ValueRef};

#[test]
fn small_sets_of_integers_ascend() {
    let sorted = ["-9223372036854775808", "-300", "-9", "0", "9", "70000", "9223372036854775807"];
    let draft: Draft<Set> = [4, 3, 5, 2, 1, 6, 0, 3].iter().map(|&at| sorted[at]).collect();
    let set = draft.read();
    assert!(set.iter().eq(sorted));
    assert_eq!(set.encoding(), "intset");
    assert!(["09", "-0", "", "-"].iter().all(|text| !set.contains(text.as_bytes())));
}

#[test]
fn the_encoding_changes_where_redis_changes_it() {
    let encoding = |integers: usize, extra: &str| {
        let members = (0..integers).map(|number| number.to_string()).chain([extra.to_owned()]);
        members.collect::<Draft<Set>>().read().encoding()
    };
    assert_eq!([encoding(511, "-1"), encoding(512, "-1")], ["intset", "hashtable"]);
    assert_eq!([encoding(127, "a"), encoding(128, "a")], ["listpack", "hashtable"]);
    assert_eq!([64, 65].map(|len| encoding(1, &"a".repeat(len))), ["listpack", "hashtable"]);
}

#[test]
fn a_set_follows_its_model_through_every_form() {
    for seed in 0..12 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let bound = [10, 300, 2000][seed as usize % 3];
        let (mut draft, mut model) = (Draft::<Set>::default(), BTreeSet::new());
        let mut clones = Vec::new();
        for step in 0..3000 {
            let prefix = if seed % 2 == 0 && rng.u16(..500) == 0 { "0" } else { "" };
            let number = rng.i64(-bound..bound) << if step % 700 == 699 { step / 60 } else { 0 };
            let (member, mut set) = (format!("{prefix}{number}").into_bytes(), draft.edit());
            assert_eq!(set.read().contains(&member), model.contains(&member), "seed {seed}");
            if rng.u8(..3) == 0 {
                assert_eq!(set.remove(&member), model.remove(&member), "seed {seed}");
            } else {
                assert_eq!(set.insert(&member), model.insert(member), "seed {seed}");
            }
            let drawn = set.read().random(&mut rng);
            assert_eq!(drawn.is_some_and(|member| model.contains(&*member)), !model.is_empty());
            if step % 500 == 499 {
                clones.push((set.home.object_mut().cloned(), model.clone()));
                clones.push((Some(set.home.value().duplicate()), model.clone()));
            }
        }
        for (value, model) in clones {
            let Some(value) = value else { continue };
            let ValueRef::Set(set) = value.as_ref() else { panic!("not a set") };
            let mut members: Vec<_> = set.iter().collect();
            members.sort();
            assert!(members.into_iter().eq(&model), "seed {seed}");
        }
    }
}
