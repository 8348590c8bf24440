//! How long work reports on itself. The library never prints.

/// What a task counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unit {
    Items,
    Bytes,
}

pub trait Progress: Send + Sync {
    /// Starts a task, which ends when the result is dropped. A total of 0 means unknown.
    fn start(&self, label: &str, total: u64, unit: Unit) -> Box<dyn Task>;

    /// A step that only a verbose run shows.
    fn detail(&self, _text: &str) {}

    /// Something that the user should know now, though nothing failed.
    fn notice(&self, _text: &str) {}
}

pub trait Task: Send + Sync {
    fn advance(&self, amount: u64);
}

pub struct Silent;

impl Progress for Silent {
    fn start(&self, _: &str, _: u64, _: Unit) -> Box<dyn Task> {
        Box::new(Silent)
    }
}

impl Task for Silent {
    fn advance(&self, _: u64) {}
}
