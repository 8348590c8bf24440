//! Git's `core.sharedRepository`, for the files that we write into a repository ourselves.

use std::fs::{File, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

/// The permissions that each new file gets, whatever the umask. The default adds none.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Sharing(u32);

impl Sharing {
    pub fn of_repository(git_dir: &Path) -> Self {
        let config = git2::Config::open(&git_dir.join("config"));
        let value = config.and_then(|config| config.get_string("core.sharedRepository"));
        value.map(|value| Self::parse(&value)).unwrap_or_default()
    }

    pub fn parse(value: &str) -> Self {
        Self(match &*value.to_lowercase() {
            "group" | "true" | "yes" | "on" | "1" => 0o660,
            "all" | "world" | "everybody" | "2" => 0o664,
            other => u32::from_str_radix(other, 8).map_or(0, |bits| bits & 0o666),
        })
    }

    pub fn is_shared(self) -> bool {
        self.0 & 0o077 != 0
    }

    /// Another user's file cannot be changed, and has been opened up by that user.
    pub fn apply(self, open: impl FnOnce() -> std::io::Result<File>) {
        if self.is_shared()
            && let Ok(file) = open()
            && let Ok(meta) = file.metadata()
        {
            let entering = if meta.is_dir() { (self.0 & 0o444) >> 2 | 0o2000 } else { 0 };
            let bits = meta.permissions().mode() | self.0 | entering;
            let _ = file.set_permissions(Permissions::from_mode(bits));
        }
    }
}
