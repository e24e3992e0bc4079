use std::collections::HashSet;
use std::ops::Bound::{Excluded, Included, Unbounded};
use std::ops::RangeBounds;

use fastrand::Rng;

use super::*;
use crate::types::{Draft, Edit, Element};

/// Scores and members, sorted.
type Model = Vec<(f64, Vec<u8>)>;

fn member(number: usize) -> Vec<u8> {
    let repeats = [(97, 900), (13, 100), (3, 30)].iter().find(|(step, _)| number % step == 1);
    number.to_string().repeat(repeats.map_or(number.min(1), |pair| pair.1)).into_bytes()
}

fn random_score(random: &mut Rng, scores: i32) -> f64 {
    match random.i32(0..scores) {
        1 => f64::INFINITY,
        2 => f64::NEG_INFINITY,
        3 => 1.0 / 3.0,
        score => f64::from(score - scores / 2) / 4.0,
    }
}

fn random_bound<T>(random: &mut Rng, value: impl FnOnce(&mut Rng) -> T) -> Bound<T> {
    match random.u8(..7) {
        0 => Unbounded,
        1..4 => Included(value(random)),
        _ => Excluded(value(random)),
    }
}

fn entries(model: &[(f64, Vec<u8>)]) -> impl DoubleEndedIterator<Item = (Element<'_>, f64)> {
    model.iter().map(|(score, member)| (member.as_slice().into(), *score))
}

fn change(
    zset: &mut Edit<ZSet>,
    model: &mut Model,
    random: &mut Rng,
    (members, scores): (usize, i32),
    grows: bool,
) {
    if !grows && random.bool() {
        let start = random.usize(..=model.len());
        let ranks = start..(start + random.usize(..8)).min(model.len());
        zset.remove_range(ranks.clone());
        model.drain(ranks);
        return;
    }
    let member = member(random.usize(..members));
    let rank = model.iter().position(|entry| entry.1 == member);
    assert_eq!(zset.read().rank(&member), rank);
    assert_eq!(zset.read().score(&member), rank.map(|rank| model.remove(rank).0));
    if grows {
        let entry = (random_score(random, scores), member);
        assert_eq!(zset.insert(&entry.1, entry.0), rank.is_none());
        model.insert(model.partition_point(|other| *other < entry), entry);
    } else {
        assert_eq!(zset.remove(&member), rank.is_some());
    }
}

fn check_ranges(zset: ZSetRef, model: &Model, random: &mut Rng, scores: i32) {
    let [min, max] = [(); 2].map(|()| random_bound(random, |random| random_score(random, scores)));
    let expected = entries(model).rev().filter(|entry| (min, max).contains(&entry.1));
    assert!(zset.range(zset.ranks_by_score(min, max)).rev().eq(expected));
    if scores == 1 {
        let bounds = [(); 2].map(|()| random_bound(random, |random| member(random.usize(..2000))));
        let [min, max] = bounds.each_ref().map(|bound| bound.as_ref().map(Vec::as_slice));
        let expected =
            entries(model).filter(|entry| RangeBounds::<[u8]>::contains(&(min, max), &*entry.0));
        assert!(zset.range(zset.ranks_by_member(min, max)).eq(expected));
    }
}

#[test]
fn a_sorted_set_matches_a_sorted_vector_and_its_clones_stay_put() {
    for (seed, scores) in [(1, 1), (2, 8), (3, 100_000)] {
        let mut random = Rng::with_seed(seed);
        let (mut draft, mut model) = (Draft::<ZSet>::default(), Model::new());
        let mut zset = draft.edit();
        let mut height_max = 0;
        for round in 0..40 {
            let (frozen, frozen_model) = (zset.object().clone(), model.clone());
            for _ in 0..150 {
                let grows = random.u8(..100) < if round < 15 { 95 } else { 30 };
                change(&mut zset, &mut model, &mut random, (2000, scores), grows);
            }
            (0..10).for_each(|_| check_ranges(zset.read(), &model, &mut random, scores));
            height_max = height_max.max(zset.object().order.check().0);
            assert!(zset.read().iter().eq(entries(&model)), "seed {seed}");
            assert!(zset.object().scores.as_ref().is_none_or(|scores| scores.len() == model.len()));
            let copy = frozen.duplicate();
            let mut expected = entries(&frozen_model);
            let mut compare = |member: &[u8], score| {
                assert_eq!(expected.next(), Some((member.into(), score)), "seed {seed}");
                assert_eq!(copy.score(member), Some(score), "seed {seed}");
                Ok(())
            };
            frozen.consume(&mut compare).unwrap();
            assert_eq!(expected.next(), None);
        }
        assert!(height_max >= 3 && model.len() < 100, "seed {seed} grew and shrank too little");
    }
}

#[test]
fn a_compact_sorted_set_matches_a_sorted_vector() {
    for (seed, members, scores) in [(1, 90, 1), (2, 90, 8), (3, 10, 1000), (4, 90, 100_000)] {
        let mut random = Rng::with_seed(seed);
        let (mut draft, mut model) = (Draft::<ZSet>::default(), Model::new());
        for _ in 0..2000 {
            let grows = random.u8(..10) != 0;
            change(&mut draft.edit(), &mut model, &mut random, (members, scores), grows);
            check_ranges(draft.read(), &model, &mut random, scores);
            assert!(draft.read().iter().eq(entries(&model)), "seed {seed}");
        }
        assert!(matches!(draft.read(), ZSetRef::Compact(_)), "seed {seed}");
        let compact = draft.read().to_object().compacted(0).unwrap();
        assert!(
            matches!(compact.as_ref(), crate::types::ValueRef::ZSet(zset) if zset.iter().eq(entries(&model)))
        );
    }
}

#[test]
fn a_scan_meets_every_member_while_the_set_grows_and_scores_change() {
    let members: Vec<_> = (0..500).map(member).collect();
    let mut zset: ZSet = members.iter().map(|member| (member.as_slice(), 1.0)).collect();
    let (mut seen, mut cursor) = (HashSet::new(), 0);
    for call in 1.. {
        cursor = zset.scan(cursor, |member, _| _ = seen.insert(member.to_vec()));
        if cursor == 0 {
            assert!(call > 5);
            break;
        }
        (0..10).for_each(|extra| _ = zset.insert(format!("{call}:{extra}").as_bytes(), 0.0));
        zset.insert(&members[call % 500], -1.0);
    }
    assert!(members.iter().all(|member| seen.contains(member)));
}

#[test]
fn a_member_range_over_unequal_scores_is_the_first_run_within_the_bounds() {
    let members: [&[u8]; 6] = [b"a", b"d", b"c", b"z", b"e", b"b"];
    let zset: ZSet = members.into_iter().zip((0..).map(f64::from)).collect();
    assert_eq!(ZSetRef::Object(&zset).ranks_by_member(Included(b"b"), Included(b"e")), 1..3);
}
