//! A map in the order of its keys, for the tables that every program has but few fill.
//!
//! std's `BTreeMap` compiles to some 13 kB for each pair of types, which made up a fifth of a small
//! daemon and a quarter of sdev's build. This is a B-tree of only two levels: a list of short, sorted
//! pages. A change shifts part of one page, and the list only when a page splits or empties.
//! That shift of the list begins to show at about a million entries.

/// A page that grows beyond this is split in two.
const PAGE: usize = 128;

#[derive(Debug)]
pub(crate) struct SortedMap<K, V> {
    /// None is empty, unless it is the only one. That stays, so that a lone entry allocates nothing.
    pages: Vec<Vec<(K, V)>>,
    len: usize,
}

pub(crate) type SortedSet<K> = SortedMap<K, ()>;

/// Where a key is, or would be inserted.
struct Place {
    page: usize,
    index: usize,
    is_occupied: bool,
}

impl<K, V> Default for SortedMap<K, V> {
    fn default() -> Self {
        Self::new()
    }
}

impl<K, V> SortedMap<K, V> {
    pub(crate) const fn new() -> Self {
        Self { pages: Vec::new(), len: 0 }
    }

    pub(crate) fn len(&self) -> usize {
        self.len
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub(crate) fn first(&self) -> Option<&(K, V)> {
        self.pages.first()?.first()
    }

    pub(crate) fn last(&self) -> Option<&(K, V)> {
        self.pages.last()?.last()
    }

    pub(crate) fn pop_first(&mut self) -> Option<(K, V)> {
        if self.is_empty() { None } else { Some(self.remove_at(0, 0)) }
    }

    pub(crate) fn iter(&self) -> impl DoubleEndedIterator<Item = &(K, V)> {
        self.pages.iter().flatten()
    }

    pub(crate) fn values(&self) -> impl DoubleEndedIterator<Item = &V> {
        self.iter().map(|(_, value)| value)
    }

    pub(crate) fn into_entries(self) -> impl Iterator<Item = (K, V)> {
        self.pages.into_iter().flatten()
    }

    fn insert_at(&mut self, Place { page, index, .. }: Place, entry: (K, V)) -> &mut V {
        if self.pages.is_empty() {
            self.pages.push(Vec::new());
        }
        self.len += 1;
        self.pages[page].insert(index, entry);
        if self.pages[page].len() <= PAGE {
            return &mut self.pages[page][index].1;
        }
        let upper = self.pages[page].split_off(PAGE / 2);
        self.pages.insert(page + 1, upper);
        match index.checked_sub(PAGE / 2) {
            None => &mut self.pages[page][index].1,
            Some(index) => &mut self.pages[page + 1][index].1,
        }
    }

    /// Memory follows the entries: a list that has fallen to a quarter of its room gives that up.
    fn remove_at(&mut self, page: usize, index: usize) -> (K, V) {
        fn remove<T>(items: &mut Vec<T>, index: usize) -> T {
            let item = items.remove(index);
            if items.len() + 1 < items.capacity() / 4 {
                items.shrink_to_fit();
            }
            item
        }
        self.len -= 1;
        let entry = remove(&mut self.pages[page], index);
        if self.pages[page].is_empty() && self.pages.len() > 1 {
            remove(&mut self.pages, page);
        }
        entry
    }
}

impl<K: Ord, V> SortedMap<K, V> {
    fn find(&self, key: &K) -> Place {
        // The first page also takes the keys that are below all others.
        let later = self.pages.get(1..).unwrap_or_default();
        let page = later.partition_point(|page| page[0].0 <= *key);
        let entries = self.pages.get(page).map_or(&[][..], Vec::as_slice);
        let index = entries.partition_point(|(known, _)| known < key);
        Place { page, index, is_occupied: entries.get(index).is_some_and(|entry| entry.0 == *key) }
    }

    pub(crate) fn contains_key(&self, key: &K) -> bool {
        self.find(key).is_occupied
    }

    pub(crate) fn get(&self, key: &K) -> Option<&V> {
        let Place { page, index, is_occupied: true } = self.find(key) else { return None };
        Some(&self.pages[page][index].1)
    }

    pub(crate) fn get_mut(&mut self, key: &K) -> Option<&mut V> {
        let Place { page, index, is_occupied: true } = self.find(key) else { return None };
        Some(&mut self.pages[page][index].1)
    }

    /// The first entry whose key is not below `key`.
    pub(crate) fn first_from(&self, key: &K) -> Option<&(K, V)> {
        let Place { page, index, .. } = self.find(key);
        self.pages.get(page)?.get(index).or_else(|| self.pages.get(page + 1)?.first())
    }

    /// The entries whose keys are not below `key`.
    pub(crate) fn iter_mut_from<'a>(
        &'a mut self,
        key: &K,
    ) -> impl Iterator<Item = (&'a K, &'a mut V)> + use<'a, K, V> {
        let Place { page, index, .. } = self.find(key);
        self.pages[page..].iter_mut().flatten().skip(index).map(|(key, value)| (&*key, value))
    }

    pub(crate) fn get_or_insert_with(&mut self, key: K, value: impl FnOnce() -> V) -> &mut V {
        match self.find(&key) {
            Place { page, index, is_occupied: true } => &mut self.pages[page][index].1,
            vacant => self.insert_at(vacant, (key, value())),
        }
    }

    pub(crate) fn get_or_default(&mut self, key: K) -> &mut V
    where
        V: Default,
    {
        self.get_or_insert_with(key, V::default)
    }

    /// Gives the value that the key had.
    pub(crate) fn insert(&mut self, key: K, value: V) -> Option<V> {
        let place = self.find(&key);
        if place.is_occupied {
            return Some(std::mem::replace(&mut self.pages[place.page][place.index].1, value));
        }
        self.insert_at(place, (key, value));
        None
    }

    pub(crate) fn remove(&mut self, key: &K) -> Option<V> {
        let Place { page, index, is_occupied: true } = self.find(key) else { return None };
        Some(self.remove_at(page, index).1)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn it_agrees_with_a_b_tree_while_it_fills_and_empties() {
        for seed in 0..20 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (mut map, mut model) = (SortedMap::new(), BTreeMap::new());
            let keys = [10, 300, 5000][seed as usize % 3];
            for step in 0..20_000 {
                let (key, is_filling) = (random.u32(..keys), step / 5000 % 2 == 0);
                match random.u8(..8) {
                    0..3 if is_filling => {
                        assert_eq!(map.insert(key, step), model.insert(key, step))
                    }
                    3..6 if is_filling => {
                        *map.get_or_default(key) += 1;
                        *model.entry(key).or_default() += 1;
                    }
                    0..3 => assert_eq!(map.pop_first(), model.pop_first()),
                    _ => assert_eq!(map.remove(&key), model.remove(&key)),
                }
                let (key, pair) = (random.u32(..keys), |(&key, &value)| (key, value));
                assert_eq!(map.get(&key), model.get(&key));
                assert_eq!(map.first_from(&key).copied(), model.range(key..).next().map(pair));
                assert_eq!(map.first().copied(), model.iter().next().map(|it| (*it.0, *it.1)));
                assert_eq!(map.last().copied(), model.iter().next_back().map(|it| (*it.0, *it.1)));
                assert_eq!(map.len(), model.len());
                assert!(map.iter_mut_from(&key).take(3).eq(model.range_mut(key..).take(3)));
                if step % 500 == 0 {
                    assert!(map.iter().copied().eq(model.clone()), "seed {seed}");
                    let allowed = usize::from(map.pages.len() > 1)..=PAGE;
                    assert!(map.pages.iter().all(|page| allowed.contains(&page.len())));
                }
            }
        }
    }

    #[test]
    fn its_memory_follows_its_entries() {
        let mut set = SortedSet::new();
        (0..100_000).for_each(|key| _ = set.insert(key, ()));
        (0..100_000).filter(|key| key % 1000 != 0).for_each(|key| _ = set.remove(&key));
        let room: usize = set.pages.iter().map(Vec::capacity).sum();
        assert!(room + set.pages.capacity() <= 12 * set.len(), "{room}");
    }
}
