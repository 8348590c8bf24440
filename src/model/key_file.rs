//! The text of a vault's key file. A scan knows one by its first line, wherever it lies.

use anyhow::{Context, Result, ensure};

use super::{Hash, text};

const TITLE: &str = "annexlog vault key";
pub const MOST_BYTES: usize = 4096;

/// Catches a slip of whoever types the key in from paper.
fn check_digits(secret: &[u8; 32]) -> String {
    format!("{:.8}", Hash::of(secret))
}

pub fn text(secret: &[u8; 32]) -> String {
    format!(
        "{TITLE} 1\n{} {}\n# Keep a copy away from this machine. Without it, nobody can restore the vault.\n",
        hex::encode(secret),
        check_digits(secret)
    )
}

/// In lower case, without comments, quotes or any white space.
fn essence(bytes: &[u8]) -> Vec<String> {
    let squeeze = |line| {
        String::from_utf8_lossy(line)
            .to_lowercase()
            .replace(|c: char| c.is_whitespace() || c == '"', "")
    };
    text::lines(&text::to_utf8(bytes))
        .map(squeeze)
        .filter(|line| !line.is_empty() && !line.starts_with('#'))
        .collect()
}

fn format_of(lines: &[String]) -> Option<u32> {
    lines.first()?.strip_prefix(&TITLE.replace(' ', ""))?.parse().ok()
}

pub fn is_key_file(bytes: &[u8]) -> bool {
    // Every new small file comes through here, so first a quick look for the title's only `x`.
    bytes.len() <= MOST_BYTES
        && bytes.iter().take(128).any(|byte| byte.eq_ignore_ascii_case(&b'x'))
        && {
            let head = &bytes[..bytes.len().min(256)];
            format_of(&essence(head)).is_some()
        }
}

pub fn parse(bytes: &[u8]) -> Result<[u8; 32]> {
    let lines = essence(bytes);
    let format =
        format_of(&lines).with_context(|| format!("it does not start with `{TITLE} 1`"))?;
    ensure!(format == 1, "it has key format {format}, which needs a newer annexlog");
    let digits = lines[1..].concat();
    let (secret, check) = digits.split_at_checked(64).context("the key is cut short")?;
    let secret =
        secret.parse::<Hash>().context("the key holds a character that is no hex digit")?.0;
    ensure!(
        check == check_digits(&secret),
        "the key does not match its check digits, so a digit is wrong"
    );
    Ok(secret)
}
