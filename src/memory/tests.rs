use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use super::Slots;

const GROUP: usize = Slots::<u8>::GROUP;

fn release_all<T>(slots: &mut Slots<T>) -> usize {
    std::iter::from_fn(|| slots.release_some()).count()
}

#[test]
fn slots_agree_with_a_map_through_bursts_and_releases() {
    let (mut rng, owner) = (fastrand::Rng::with_seed(1), Rc::new(()));
    let (mut slots, mut map, mut vacant) = (Slots::new(), BTreeMap::new(), BTreeSet::new());
    let mut released = 0;
    for _ in 0..30 {
        for _ in 0..rng.usize(..6 * GROUP) {
            let value = [rng.u64(..); 8];
            let lowest = vacant.pop_first().unwrap_or(map.len());
            assert_eq!(slots.next_key(), lowest);
            assert_eq!(slots.insert((value, Rc::clone(&owner))), lowest);
            map.insert(lowest, value);
        }
        let rarity = *rng.choice(&[2, 100, 10_000]).unwrap();
        map.retain(|&key, value| {
            rng.usize(..rarity) == 0 || {
                assert_eq!(slots.remove(key).unwrap().0, *value);
                !vacant.insert(key)
            }
        });
        slots.begin_period();
        for _ in 0..rng.usize(..8) {
            let Some(keys) = slots.release_some() else { break };
            assert_eq!(map.range(keys).next(), None);
            released += 1;
        }
        assert!(slots.values().map(|(value, _)| value).eq(map.values()));
        assert_eq!(slots.len(), map.len());
        let start = rng.usize(..6 * GROUP);
        assert_eq!(slots.key_from(start), map.range(start..).next().map(|(&key, _)| key));
        assert!(vacant.iter().all(|&key| slots.remove(key).is_none()));
    }
    assert!(released > 10);
    drop(slots);
    assert_eq!(Rc::strong_count(&owner), 1);
}

#[test]
fn only_groups_that_no_wave_needed_go_back() {
    let mut slots = Slots::new();
    let wave = |slots: &mut Slots<u8>, groups| {
        let keys: Vec<_> = (0..groups * GROUP).map(|_| slots.insert(0)).collect();
        keys.into_iter().for_each(|key| _ = slots.remove(key));
    };
    wave(&mut slots, 10);
    assert_eq!(release_all(&mut slots), 0);
    slots.begin_period();
    wave(&mut slots, 4);
    assert_eq!((release_all(&mut slots), slots.end()), (5, 5 * GROUP));
    slots.begin_period();
    assert_eq!((release_all(&mut slots), slots.end()), (4, GROUP));
    assert!(!slots.has_spare_memory());
}
