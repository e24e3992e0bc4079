use std::collections::{BTreeMap, HashMap, HashSet};

use fastrand::Rng;

use super::Map;

type Model = BTreeMap<Vec<u8>, Vec<u8>>;

fn key(number: usize) -> Vec<u8> {
    format!("key:{number}").into_bytes()
}

fn numbered(numbers: std::ops::Range<usize>) -> Map {
    let mut map = Map::default();
    numbers.for_each(|number| assert!(map.insert(&key(number), b"value")));
    map
}

fn assert_holds(map: Map, model: &Model, seed: u64) {
    assert_eq!((map.len(), map.iter().count()), (model.len(), model.len()), "seed {seed}");
    assert!(map.iter().all(|(key, value)| model[key] == value), "seed {seed}");
    let mut consumed = Model::new();
    let mut collect = |key: &[u8], value: &[u8]| {
        assert_eq!(consumed.insert(key.to_vec(), value.to_vec()), None, "seed {seed}");
        Ok(())
    };
    map.consume(&mut collect).unwrap();
    assert!(consumed == *model, "seed {seed}");
}

#[test]
fn a_map_follows_its_model_and_clones_stay_unchanged() {
    for seed in 0..12 {
        let mut rng = Rng::with_seed(seed);
        let keys = [20, 140, 1500][seed as usize % 3];
        let value_len_max = [8, 64, 66, 400][seed as usize % 4];
        let (mut map, mut model, mut clones) = (Map::default(), Model::new(), Vec::new());
        for step in 0..6000 {
            let number = rng.usize(..keys);
            let key = key(number).repeat(if number > 1400 { 40 } else { number.min(1) });
            if rng.u8(..10) < if step < 3000 { 8 } else { 1 } {
                let value = vec![rng.u8(..); rng.usize(..=value_len_max)];
                assert_eq!(map.insert(&key, &value), model.insert(key.clone(), value).is_none());
            } else {
                assert_eq!(map.take(&key, <[u8]>::to_vec), model.remove(&key), "seed {seed}");
            }
            assert_eq!(map.get(&key), model.get(&key).map(Vec::as_slice), "seed {seed}");
            if step % 1000 == 999 {
                clones.extend([map.clone(), map.duplicate()].map(|map| (map, model.clone())));
            }
        }
        clones.into_iter().for_each(|(map, model)| assert_holds(map, &model, seed));
    }
}

#[test]
fn a_small_map_keeps_insertion_order() {
    let mut map = numbered(0..4);
    map.insert(&key(1), b"a longer value");
    map.remove(&key(2));
    assert!(map.iter().map(|(key, _)| key).eq([0, 1, 3].map(key)));
}

#[test]
fn memory_is_returned_as_a_map_empties() {
    let mut map = numbered(0..30_000);
    assert!((450_000..1_000_000).contains(&map.memory_usage()), "{}", map.memory_usage());
    (1..30_000).for_each(|number| assert!(map.remove(&key(number))));
    assert!(map.memory_usage() < 400);
    assert_eq!(map.random(&mut Rng::with_seed(0)), Some((&key(0)[..], &b"value"[..])));
}

#[test]
fn a_scan_of_a_still_map_meets_each_key_once() {
    for len in [0, 100, 129, 192, 1000, 1536, 1537] {
        let map = numbered(0..len);
        let mut met = Vec::new();
        let mut cursor = map.scan(0, |key, _| met.push(key));
        while cursor != 0 {
            cursor = map.scan(cursor, |key, _| met.push(key));
        }
        assert_eq!((met.len(), met.iter().collect::<HashSet<_>>().len()), (len, len));
    }
}

#[test]
fn a_scan_survives_growth_and_shrinking() {
    for seed in 0..8 {
        let mut rng = Rng::with_seed(seed);
        let (mut map, mut len, mut cursor) = (numbered(0..300), 300, 0);
        let mut met = HashSet::new();
        loop {
            cursor = map.scan(cursor, |key, _| met.extend([key.to_vec()]));
            if cursor == 0 {
                break;
            }
            let target = rng.usize(300..1500);
            (len..target).for_each(|number| assert!(map.insert(&key(number), b"")));
            (target..len).for_each(|number| assert!(map.remove(&key(number))));
            len = target;
        }
        assert!((0..300).all(|number| met.contains(&key(number))), "seed {seed}");
    }
}

#[test]
fn random_pairs_are_uniform() {
    for len in [10, 280] {
        let (map, mut rng) = (numbered(0..len), Rng::with_seed(1));
        let mut draws = HashMap::<_, usize>::new();
        (0..len * 400).for_each(|_| *draws.entry(map.random(&mut rng)).or_default() += 1);
        assert_eq!(draws.len(), len);
        // Six standard deviations; favouring the keys of short buckets would be far outside.
        assert!(draws.values().all(|count| (280..520).contains(count)));
    }
    assert_eq!(Map::default().random(&mut Rng::new()), None);
}
