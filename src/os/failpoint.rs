//! Stops a debug build at a chosen step, or hurries it, for tests. A release build has none of it.

use std::time::Duration;

/// In a debug build, `ANNEXLOG_HASTE=n` makes a long wait n times shorter.
pub fn hastened(wait: Duration) -> Duration {
    let haste = cfg!(debug_assertions).then(|| std::env::var("ANNEXLOG_HASTE").ok()?.parse().ok());
    wait.checked_div(haste.flatten().unwrap_or(1)).unwrap_or(wait)
}

/// In a debug build, makes the file that `ANNEXLOG_SCANNED` names.
pub fn after_a_scan_by_watch() {
    if let Some(path) =
        cfg!(debug_assertions).then(|| std::env::var_os("ANNEXLOG_SCANNED")).flatten()
    {
        let _ = std::fs::write(path, b"");
    }
}

/// In a debug build, waits while the file that `ANNEXLOG_GATE` names exists, and says so in it.
pub fn before_reading_a_chunk() {
    let gate = cfg!(debug_assertions).then(|| std::env::var_os("ANNEXLOG_GATE")).flatten();
    while let Some(Ok(file)) = gate.as_ref().map(|it| std::fs::File::options().write(true).open(it))
    {
        let _ = file.set_len(1);
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// Call before each step that writes.
#[cfg(not(debug_assertions))]
#[inline(always)]
pub fn before_write() -> std::io::Result<()> {
    Ok(())
}

/// Call before each step that writes. With `ANNEXLOG_CRASH_AT=n` the process is killed at the nth
/// step, and with `ANNEXLOG_DISK_FULL_AT=n` that step and all after it fail.
#[cfg(debug_assertions)]
pub fn before_write() -> std::io::Result<()> {
    use std::sync::LazyLock;
    use std::sync::atomic::{AtomicU64, Ordering};

    fn step_from(variable: &str) -> u64 {
        std::env::var(variable).ok().and_then(|step| step.parse().ok()).unwrap_or(u64::MAX)
    }
    static CRASH_AT: LazyLock<u64> = LazyLock::new(|| step_from("ANNEXLOG_CRASH_AT"));
    static FULL_AT: LazyLock<u64> = LazyLock::new(|| step_from("ANNEXLOG_DISK_FULL_AT"));
    static STEPS: AtomicU64 = AtomicU64::new(0);

    let step = STEPS.fetch_add(1, Ordering::SeqCst) + 1;
    if step >= *CRASH_AT {
        rustix::process::kill_process(rustix::process::getpid(), rustix::process::Signal::KILL)?;
    }
    if step >= *FULL_AT {
        return Err(rustix::io::Errno::NOSPC.into());
    }
    Ok(())
}
