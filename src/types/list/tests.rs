use std::collections::VecDeque;

use fastrand::Rng;

use super::*;

type Model = VecDeque<Vec<u8>>;

/// Few distinct values, so that runs of equal items occur; some as long as a page or longer.
fn random_item(random: &mut Rng) -> Vec<u8> {
    let len = match random.u8(..100) {
        0 => [4091, 4092, 4093, 65_535, 70_000][random.usize(..5)],
        1..10 => random.usize(..3000),
        10..50 => random.usize(..200),
        _ => random.usize(..2),
    };
    vec![random.u8(..3); len]
}

fn assert_same(list: &List, model: &Model) {
    list.items.check();
    assert!(list.iter().eq(model.iter().map(Vec::as_slice)));
    assert!(list.iter().rev().eq(model.iter().rev().map(Vec::as_slice)));
}

fn grow(list: &mut List, model: &mut Model, random: &mut Rng) {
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

fn shrink(list: &mut List, model: &mut Model, random: &mut Rng) {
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
    let range = if random.bool() { end.nearest(count, list.len()) } else { inner };
    assert!(list.range(range.clone()).eq(model.drain(range.clone())));
    list.remove_range(range);
}

#[test]
fn a_list_matches_a_deque_and_its_clones_stay_put() {
    for seed in 0..4 {
        let mut random = Rng::with_seed(seed);
        let (mut list, mut model) = (List::default(), Model::new());
        let mut height_max = 0;
        for round in 0..40 {
            let (frozen, frozen_model) = (list.clone(), model.clone());
            for _ in 0..300 {
                let growth_percent = if round < 15 { 85 } else { 35 };
                let change = if random.u8(..100) < growth_percent { grow } else { shrink };
                change(&mut list, &mut model, &mut random);
                let index = random.usize(..=model.len());
                assert_eq!(list.get(index), model.get(index).map(Vec::as_slice), "seed {seed}");
            }
            height_max = height_max.max(list.items.check().0);
            assert_same(&list, &model);
            assert_same(&frozen.duplicate(), &frozen_model);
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
fn pushes_at_either_end_leave_full_pages_and_removals_merge_them() {
    let mut list = List::default();
    for index in 0..12_800 {
        let end = if index % 2 == 0 { End::Front } else { End::Back };
        list.push(end, &[u8::from(index % 20 < 2); 28]);
    }
    assert!(list.items.check().1 <= 101);
    assert_eq!(list.remove_equal(&[0; 28], End::Front, usize::MAX), 11_520);
    assert!(list.items.check().1 <= 30);
    list.remove_range(10..usize::MAX);
    assert!(list.items.is_small() && list.len() == 10);
}

#[test]
fn changing_its_neighbours_never_copies_a_huge_item() {
    let mut list = List::default();
    list.push_back(&vec![7; 1 << 20]);
    let frozen = list.clone();
    for _ in 0..1000 {
        list.insert(list.len() / 2, b"before");
        list.insert(list.len() / 2 + 1, b"after");
    }
    assert!(list.items.check().1 < 20);
    list.remove_range(0..1000);
    list.remove_range(1..1001);
    assert_eq!(list.get(0).unwrap().as_ptr(), frozen.get(0).unwrap().as_ptr());
}
