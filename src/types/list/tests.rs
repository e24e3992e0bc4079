use std::collections::VecDeque;

use fastrand::Rng;

use super::*;
use crate::types::{Draft, Edit, Home, Value};

type Model = VecDeque<Vec<u8>>;

/// Few distinct values, so that runs of equal items occur; some as long as a page or longer.
fn random_item(random: &mut Rng) -> Vec<u8> {
    if random.u8(..5) == 0 {
        return (random.i64(..) >> random.u8(..64)).to_string().into_bytes();
    }
    let len = match random.u8(..100) {
        0 => [223, 224, 8186, 8187, 8188, 65_534, 65_535, 70_000][random.usize(..8)],
        1..10 => random.usize(..6000),
        10..50 => random.usize(..400),
        _ => random.usize(..2),
    };
    vec![random.u8(..3); len]
}

/// The height and the number of pages.
fn check(list: ListRef) -> (usize, usize) {
    if let ListRef::Object(list) = list { list.items.check() } else { (0, 0) }
}

fn assert_same(list: ListRef, model: &Model) {
    check(list);
    assert!(list.iter().eq(model.iter().map(Vec::as_slice)));
    assert!(list.iter().rev().eq(model.iter().rev().map(Vec::as_slice)));
}

fn grow(list: &mut Edit<List>, model: &mut Model, random: &mut Rng) {
    let item = random_item(random);
    let index = [0, model.len(), random.usize(..=model.len())][random.usize(..3)];
    if index < model.len() && random.u8(..8) == 0 {
        list.set(index, &item);
        model[index] = item;
    } else {
        list.insert(index, &item);
        model.insert(index, item);
    }
}

fn shrink(list: &mut Edit<List>, model: &mut Model, random: &mut Rng) {
    let end = if random.bool() { End::Front } else { End::Back };
    let count = if random.u8(..100) == 0 { random.usize(..100) } else { 1 };
    if random.u8(..10) == 0 {
        let item = vec![random.u8(..3); random.usize(..2)];
        let mut matches: Vec<_> = (0..model.len()).filter(|&at| model[at] == item).collect();
        let spared = matches.len().saturating_sub(count);
        matches.drain(if end == End::Front {
            matches.len() - spared..matches.len()
        } else {
            0..spared
        });
        assert_eq!(list.remove_equal(&item, end, count), matches.len());
        matches.iter().rev().for_each(|&at| drop(model.remove(at)));
        return;
    }
    let start = random.usize(..=model.len());
    let inner = start..(start + count).min(model.len());
    let range = if random.bool() { end.nearest(count, model.len()) } else { inner };
    assert!(list.read().range(range.clone()).eq(model.drain(range.clone())));
    list.remove_range(range);
}

#[test]
fn a_list_matches_a_deque_and_its_clones_stay_put() {
    for seed in 0..4 {
        let mut random = Rng::with_seed(seed);
        let (mut draft, mut model) = (Draft::<List>::default(), Model::new());
        let mut list = draft.edit();
        let mut height_max = 0;
        for round in 0..40 {
            let (frozen, frozen_model) = (list.object().clone(), model.clone());
            for _ in 0..300 {
                let growth_percent = if round < 15 { 85 } else { 35 };
                let change = if random.u8(..100) < growth_percent { grow } else { shrink };
                change(&mut list, &mut model, &mut random);
                let index = random.usize(..=model.len());
                assert_eq!(
                    list.read().get(index).map(Vec::from).as_ref(),
                    model.get(index),
                    "seed {seed}"
                );
            }
            height_max = height_max.max(check(list.read()).0);
            assert_same(list.read(), &model);
            assert_same(ListRef::Object(&frozen.duplicate()), &frozen_model);
            let mut consumed = Model::new();
            let mut collect = |item: &[u8]| {
                consumed.push_back(item.to_vec());
                Ok(())
            };
            frozen.consume(&mut collect).unwrap();
            assert!(consumed == frozen_model, "seed {seed}");
        }
        assert!(height_max >= 3 && model.len() < 100, "seed {seed} grew and shrank too little");
    }
}

#[test]
fn a_short_list_matches_a_deque_as_it_changes_form() {
    let mut random = Rng::with_seed(5);
    let (mut value, mut model) = (Draft::<List>::default().into_value(), Model::new());
    let mut compactions = 0;
    for _ in 0..20_000 {
        let change = if random.usize(..16) < model.len() { shrink } else { grow };
        let mut list = Edit::of(&mut value).unwrap();
        change(&mut list, &mut model, &mut random);
        assert_same(list.read(), &model);
        if let Some(compact @ Value::Compact(..)) = value.compacted(true) {
            value.replace(compact);
            compactions += 1;
        }
    }
    assert!(compactions > 50, "{compactions}");
}

#[test]
fn pushes_at_either_end_leave_full_pages_and_removals_merge_them() {
    let mut draft = Draft::<List>::default();
    let mut list = draft.edit();
    for index in 0..12_800 {
        let end = if index % 2 == 0 { End::Front } else { End::Back };
        list.push(end, &[u8::from(index % 20 < 2); 28]);
    }
    assert!(check(list.read()).1 <= 48);
    assert_eq!(list.remove_equal(&[0; 28], End::Front, usize::MAX), 11_520);
    assert!(check(list.read()).1 <= 15);
    list.remove_range(10..usize::MAX);
    assert!(list.object().items.is_small() && list.read().len() == 10);
}

#[test]
fn changing_its_neighbours_never_copies_a_huge_item() {
    let mut draft = Draft::<List>::default();
    let mut list = draft.edit();
    list.push_back(&vec![7; 1 << 20]);
    let frozen = list.object().clone();
    for _ in 0..1000 {
        list.insert(list.read().len() / 2, b"before");
        list.insert(list.read().len() / 2 + 1, b"after");
    }
    assert!(check(list.read()).1 < 20);
    list.remove_range(0..1000);
    list.remove_range(1..1001);
    assert_eq!(
        list.read().get(0).unwrap().as_ptr(),
        ListRef::Object(&frozen).get(0).unwrap().as_ptr()
    );
}
