//! Errors that carry a remedy beside their cause.

use std::fmt;

/// An error plus what the user can do about it. It reads as the error that it wraps.
#[derive(Debug)]
struct Hinted {
    error: anyhow::Error,
    hint: String,
}

impl fmt::Display for Hinted {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.error)
    }
}

impl std::error::Error for Hinted {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        self.error.source()
    }
}

/// Adds a remedy to an error. One that it has already is closer to the cause, and stays.
pub fn with_hint(error: anyhow::Error, hint: impl Into<String>) -> anyhow::Error {
    if hint_of(&error).is_some() {
        return error;
    }
    let hint = hint.into();
    anyhow::Error::new(Hinted { error, hint })
}

pub fn hint_of(error: &anyhow::Error) -> Option<&str> {
    let hinted = error.chain().find_map(|e| e.downcast_ref::<Hinted>())?;
    Some(&hinted.hint)
}

/// Looks through contexts and hints alike.
pub fn cause_of<E: std::error::Error + Send + Sync + 'static>(error: &anyhow::Error) -> Option<&E> {
    error.chain().find_map(|cause| {
        cause.downcast_ref().or_else(|| cause.downcast_ref::<Hinted>()?.error.downcast_ref())
    })
}

pub fn is_caused_by<E: std::error::Error + Send + Sync + 'static>(error: &anyhow::Error) -> bool {
    cause_of::<E>(error).is_some()
}

/// A part of the work that failed while the rest went on.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize)]
pub struct Failure {
    pub error: String,
    pub hint: String,
}

impl Failure {
    /// `hint` serves unless the error has its own.
    pub fn of(error: &anyhow::Error, hint: impl Into<String>) -> Self {
        let hint = hint_of(error).map_or_else(|| hint.into(), str::to_owned);
        Self { error: format!("{error:#}"), hint }
    }

    pub fn new(context: impl fmt::Display, error: &anyhow::Error, hint: impl Into<String>) -> Self {
        Self { error: format!("{context}: {error:#}"), ..Self::of(error, hint) }
    }
}

pub trait Hint<T> {
    fn hint(self, hint: impl Into<String>) -> anyhow::Result<T>;
}

impl<T, E: Into<anyhow::Error>> Hint<T> for Result<T, E> {
    fn hint(self, hint: impl Into<String>) -> anyhow::Result<T> {
        self.map_err(|error| with_hint(error.into(), hint))
    }
}

/// `problem!("what failed"; "what to do")`, each part a format string with its arguments.
macro_rules! problem {
    ($($message:expr),+; $($hint:expr),+) => {
        $crate::error::with_hint(anyhow::anyhow!($($message),+), format!($($hint),+))
    };
}

/// Returns early with a [`problem`].
macro_rules! refuse {
    ($($text:tt)+) => {
        return Err($crate::error::problem!($($text)+))
    };
}

pub(crate) use {problem, refuse};
