//! A part of a replica's state that is read only if it is used, and written only if it has changed.

use std::fmt;
use std::ops::{Deref, DerefMut};
use std::sync::{Arc, OnceLock};

/// Whoever gives the loader answers for its failures, which it cannot return.
pub struct Lazy<T> {
    value: OnceLock<T>,
    load: Option<Arc<dyn Fn() -> T + Send + Sync>>,
    is_changed: bool,
}

impl<T: Default> Lazy<T> {
    pub fn stored(load: impl Fn() -> T + Send + Sync + 'static) -> Self {
        Self { value: OnceLock::new(), load: Some(Arc::new(load)), is_changed: false }
    }

    /// Whether it may differ from what is stored.
    pub fn is_changed(&self) -> bool {
        self.is_changed
    }

    pub fn mark_stored(&mut self) {
        self.is_changed = false;
    }
}

impl<T> From<T> for Lazy<T> {
    fn from(value: T) -> Self {
        Self { value: value.into(), load: None, is_changed: true }
    }
}

impl<T: Default> Default for Lazy<T> {
    fn default() -> Self {
        T::default().into()
    }
}

impl<T: Default> Deref for Lazy<T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.value.get_or_init(|| self.load.as_ref().map_or_else(T::default, |load| load()))
    }
}

impl<T: Default> DerefMut for Lazy<T> {
    fn deref_mut(&mut self) -> &mut T {
        let _loaded: &T = self;
        self.is_changed = true;
        self.value.get_mut().expect("it has just been loaded")
    }
}

impl<T: Default + Clone> Clone for Lazy<T> {
    /// The clone stands alone, and may outlive the place that it was read from.
    fn clone(&self) -> Self {
        T::clone(self).into()
    }
}

impl<T: Default + PartialEq> PartialEq for Lazy<T> {
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}

impl<T: Default + Eq> Eq for Lazy<T> {}

impl<T: Default + fmt::Debug> fmt::Debug for Lazy<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        T::fmt(self, f)
    }
}
