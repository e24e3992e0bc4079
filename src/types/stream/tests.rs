use std::collections::BTreeMap;

use super::*;

type Fields = Vec<(Vec<u8>, Vec<u8>)>;

const REDIS_LIMITS: NodeLimits = NodeLimits { entries_max: 100, bytes_max: 4096 };

fn id(ms: u64, seq: u64) -> StreamId {
    StreamId { ms, seq }
}

fn pairs(fields: &Fields) -> impl Pairs<'_> {
    fields.iter().map(|(name, value)| (&name[..], &value[..]))
}

fn owned(entry: Entry) -> (StreamId, Fields) {
    assert_eq!(entry.pairs().count(), entry.pair_count);
    assert!(entry.names().eq(entry.pairs().map(|(name, _)| name)));
    (entry.id, entry.pairs().map(|(name, value)| (name.to_vec(), value.to_vec())).collect())
}

fn contents(stream: &Stream) -> BTreeMap<StreamId, Fields> {
    stream.entries.range(StreamId::MIN, StreamId::MAX).map(owned).collect()
}

fn random_fields(random: &mut fastrand::Rng) -> Fields {
    let value_bytes_max = if random.u8(..20) == 0 { 600 } else { 10 };
    let field = |_| {
        let value = match random.u8(..4) {
            0 => (random.i64(..) >> random.u8(..64)).to_string().into_bytes(),
            _ => vec![b'v'; random.usize(..value_bytes_max)],
        };
        (vec![b'f'; random.usize(..2)], value)
    };
    (0..1 + value_bytes_max % 3).map(field).collect()
}

fn random_edit(
    random: &mut fastrand::Rng,
    entries: &mut Entries,
    model: &mut BTreeMap<StreamId, Fields>,
) {
    let last = entries.history.last_id;
    let somewhere = id(random.u64(..=last.ms), 0);
    let target = model.range(somewhere..).next().map_or(somewhere, |(&id, _)| id);
    let len_before = model.len();
    let exact = |keep| Trim { keep, approximate: false, removed_max: usize::MAX };
    match random.u8(..100) {
        0..70 => {
            let later = id(last.ms + random.u64(1..300), random.u64(..) >> random.u8(..64));
            let next = if random.bool() { later } else { last.successor().unwrap() };
            let fields = random_fields(random);
            entries.append(next, pairs(&fields), NodeLimits { entries_max: 6, bytes_max: 500 });
            model.insert(next, fields);
        }
        70..96 => assert_eq!(entries.delete(target), model.remove(&target).is_some()),
        96..99 => {
            let len_max = len_before.saturating_sub(random.usize(..9));
            while model.len() > len_max {
                model.pop_first();
            }
            assert_eq!(entries.trim(exact(Keep::Newest(len_max))), len_before - len_max);
        }
        _ => {
            let first = id(target.ms / 2, 0);
            *model = model.split_off(&first);
            assert_eq!(entries.trim(exact(Keep::From(first))), len_before - model.len());
        }
    }
}

#[test]
fn entries_match_a_plain_map_and_clones_stay_put() {
    let mut random = fastrand::Rng::with_seed(7);
    let (mut stream, mut model) = (Stream::default(), BTreeMap::new());
    for _ in 0..60 {
        let (frozen, frozen_model) = (stream.clone(), model.clone());
        (0..50).for_each(|_| random_edit(&mut random, &mut stream.entries, &mut model));
        let entries = &stream.entries;
        let first = id(random.u64(..=entries.history.last_id.ms), 0);
        let last = id(first.ms + random.u64(..9000), u64::MAX);
        let expected = || model.range(first..=last).map(|(&id, fields)| (id, fields.clone()));
        assert!(entries.range(first, last).map(owned).eq(expected()));
        assert!(entries.range_rev(first, last).map(owned).eq(expected().rev()));
        assert!(expected().all(|entry| entries.get(entry.0).map(owned) == Some(entry)));
        assert_eq!(entries.last().map(|entry| entry.id), model.keys().next_back().copied());
        assert_eq!(entries.len(), model.len());
        assert!(contents(&stream) == model && contents(&stream.duplicate()) == model);
        assert!(contents(&frozen) == frozen_model);
    }
    stream.entries.trim(Trim { keep: Keep::Newest(0), approximate: true, removed_max: usize::MAX });
    assert_eq!(stream.memory_usage(), Stream::default().memory_usage());
}

#[test]
fn approximate_trimming_drops_whole_nodes_within_its_limit() {
    let mut entries = Entries::default();
    let fields = vec![(b"f".to_vec(), b"v".to_vec())];
    (1..=450).for_each(|ms| entries.append(id(ms, 0), pairs(&fields), REDIS_LIMITS));
    let mut trim = |keep, removed_max| entries.trim(Trim { keep, approximate: true, removed_max });
    assert_eq!(trim(Keep::Newest(351), 1000), 0);
    assert_eq!(trim(Keep::Newest(0), 199), 100);
    assert_eq!(trim(Keep::From(id(300, 0)), 1000), 100);
    assert_eq!(trim(Keep::Newest(50), 1000), 200);
}

type PendingModel = BTreeMap<StreamId, (u8, Delivery)>;

fn assert_pending(stream: &Stream, model: &PendingModel) {
    let group = stream.groups().get(&b"g"[..]).unwrap();
    let pending = group.pending().iter().map(|(&id, it)| (id, (it.consumer[0], it.delivery)));
    assert!(pending.eq(model.clone()));
    for (name, consumer) in group.consumers().iter() {
        let held = model.iter().filter(|(_, (owner, _))| *owner == name[0]).map(|(&id, _)| id);
        assert!(consumer.pending_from(StreamId::MIN).eq(held));
    }
}

#[test]
fn pending_lists_agree_with_each_other_and_clones_stay_put() {
    let mut random = fastrand::Rng::with_seed(9);
    let (mut stream, mut model) = (Stream::default(), PendingModel::new());
    assert!(stream.add_group(b"g", Group::new(StreamId::MIN, None)));
    for count in 0..3000 {
        let frozen = (count % 50 == 0).then(|| (stream.clone(), model.clone()));
        let (id, owner) = (id(random.u64(..400), 0), random.u8(..12));
        stream.update_group(b"g", |group, _| match random.u8(..100) {
            0 => {
                let len_before = model.len();
                model.retain(|_, (holder, _)| *holder != owner);
                assert_eq!(group.remove_consumer(&[owner]).unwrap_or(0), len_before - model.len());
            }
            1..40 => assert_eq!(group.acknowledge(id), model.remove(&id).is_some()),
            _ => {
                let delivery = Delivery { time_ms: 5, count };
                group.add_consumer(&[owner], 5);
                group.assign(id, &[owner], delivery);
                model.insert(id, (owner, delivery));
            }
        });
        if let Some((frozen, frozen_model)) = frozen {
            assert_pending(&frozen, &frozen_model);
            assert_pending(&stream.duplicate(), &model);
        }
    }
    assert!(stream.remove_group(b"g"));
    assert_eq!(stream.memory_usage(), Stream::default().memory_usage());
}

#[test]
fn builders_refuse_parts_that_contradict_each_other() {
    let fields = vec![(b"f".to_vec(), b"v".to_vec())];
    let build = |len, last_id| {
        let mut builder = StreamBuilder::default();
        builder.push(id(1, 0), pairs(&fields))?;
        builder.start_node();
        builder.push(id(2, 0), pairs(&fields))?;
        assert!(builder.push(id(2, 0), pairs(&fields)).is_err());
        assert!(builder.push(id(3, 0), std::iter::empty()).is_err());
        builder.finish(len, History { last_id, ..History::default() })
    };
    assert!(build(3, id(2, 0)).is_err() && build(2, id(1, 9)).is_err());
    let mut stream = build(2, id(2, 0)).unwrap();
    assert_eq!(stream.entries.node_count(), 2);

    let delivery = Delivery { time_ms: 1, count: 1 };
    let group = |owned| {
        let mut builder = GroupBuilder::new(id(2, 0), None);
        builder.add_pending(id(1, 0), delivery).unwrap();
        assert!(builder.add_pending(id(1, 0), delivery).is_err());
        builder.add_consumer(b"c", 1, 1).unwrap();
        assert!(builder.add_consumer(b"c", 1, 1).is_err());
        assert_eq!(builder.assign(owned, b"c").is_ok(), owned == id(1, 0));
        builder
    };
    assert!(group(id(2, 0)).finish(b"g", &mut stream).is_err());
    assert!(group(id(1, 0)).finish(b"g", &mut stream).is_ok());
    assert!(group(id(1, 0)).finish(b"g", &mut stream).is_err());
}
