//! A map whose values are read as they are asked for, and which knows those that have changed.

use std::collections::BTreeMap;

use elsa::sync::FrozenBTreeMap;

pub type Loader<K, V> = Box<dyn Fn(K) -> V + Send + Sync>;

/// A key that is absent has the default value.
pub struct Table<K, V> {
    /// Each with whether it has changed since [`Self::take_changes`].
    edited: BTreeMap<K, (V, bool)>,
    changed: Vec<K>,
    read: FrozenBTreeMap<K, Box<V>>,
    load: Option<Loader<K, V>>,
    absent: V,
}

impl<K: Copy + Ord, V: Default> Default for Table<K, V> {
    fn default() -> Self {
        let (edited, changed, absent) = Default::default();
        Self { edited, changed, read: FrozenBTreeMap::new(), load: None, absent }
    }
}

impl<K: Copy + Ord, V: Default + Clone> Table<K, V> {
    pub fn stored(load: Loader<K, V>) -> Self {
        Self { load: Some(load), ..Self::default() }
    }

    pub fn get(&self, key: K) -> &V {
        match (self.edited.get(&key), &self.load) {
            (Some((value, _)), _) => value,
            (None, None) => &self.absent,
            (None, Some(load)) => {
                self.read.get(&key).unwrap_or_else(|| self.read.insert(key, Box::new(load(key))))
            }
        }
    }

    pub fn get_mut(&mut self, key: K) -> &mut V {
        let (value, is_changed) = self.edited.entry(key).or_insert_with(|| {
            let stored = || self.load.as_ref().map(|load| load(key));
            (self.read.get(&key).cloned().or_else(stored).unwrap_or_default(), false)
        });
        if !std::mem::replace(is_changed, true) {
            self.changed.push(key);
        }
        value
    }

    /// The keys that have changed since the last call, in order.
    pub fn take_changes(&mut self) -> Vec<K> {
        let mut keys = std::mem::take(&mut self.changed);
        keys.sort_unstable();
        for key in &keys {
            self.edited.entry(*key).and_modify(|(_, is_changed)| *is_changed = false);
        }
        keys
    }

    /// Every key that has been edited in memory.
    pub fn edited_keys(&self) -> impl Iterator<Item = K> {
        self.edited.keys().copied()
    }
}
