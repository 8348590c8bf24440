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

/// The format that the title states, and the lines after it: in lower case, without comments,
/// quotes or any white space.
fn read(text: &[u8]) -> Option<(u32, impl Iterator<Item = String>)> {
    let squeeze = |line| {
        String::from_utf8_lossy(line)
            .to_lowercase()
            .replace(|c: char| c.is_whitespace() || c == '"', "")
    };
    let mut lines =
        text::lines(text).map(squeeze).filter(|line| !line.is_empty() && !line.starts_with('#'));
    Some((lines.next()?.strip_prefix(&TITLE.replace(' ', ""))?.parse().ok()?, lines))
}

pub fn is_key_file(bytes: &[u8]) -> bool {
    bytes.len() <= MOST_BYTES && read(&text::to_utf8(bytes)).is_some()
}

pub fn parse(bytes: &[u8]) -> Result<[u8; 32]> {
    ensure!(bytes.len() <= MOST_BYTES, "it is larger than a key file can be");
    let text = text::to_utf8(bytes);
    let (format, lines) =
        read(&text).with_context(|| format!("it does not start with `{TITLE} 1`"))?;
    ensure!(format == 1, "it has key format {format}, which needs a newer annexlog");
    let digits: String = lines.collect();
    let (secret, check) = digits.split_at_checked(64).context("the key is cut short")?;
    let secret =
        secret.parse::<Hash>().context("the key holds a character that is no hex digit")?.0;
    ensure!(
        check == check_digits(&secret),
        "the key does not match its check digits, so a digit is wrong"
    );
    Ok(secret)
}
