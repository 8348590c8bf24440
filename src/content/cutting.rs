//! Cuts a large file into chunks and hashes it, in one read and in bounded memory.

use std::io::{self, Read};
use std::sync::mpsc;

use anyhow::{Result, anyhow};
use fastcdc::v2020::FastCDC;
use md5::Digest as _;

use super::manifest::MOST_CHUNK_BYTES;
use super::{Chunk, Manifest};
use crate::model::{Content, Md5, Stored};

// Other sizes would cut files differently, and share no chunk with what is stored.
const LEAST_CHUNK_BYTES: usize = 1 << 20;
const USUAL_CHUNK_BYTES: usize = 1 << 20;

const BUFFER_BYTES: usize = 3 * MOST_CHUNK_BYTES;
const BUFFERS: usize = 4;

/// Returns the bytes read, which are fewer than fit only at the end.
fn fill(reader: &mut dyn Read, buffer: &mut [u8]) -> io::Result<usize> {
    let mut filled = 0;
    while filled < buffer.len() {
        match reader.read(&mut buffer[filled..]) {
            Ok(0) => break,
            Ok(length) => filled += length,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(filled)
}

/// Hands each chunk of the first `size` bytes to `take`.
pub fn cut(
    reader: &mut dyn Read,
    size: u64,
    mut take: impl FnMut(Chunk, &[u8]) -> Result<()>,
) -> Result<(Content, Manifest)> {
    let head_bytes = size.min(LEAST_CHUNK_BYTES as u64 + 1);
    let mut head = Vec::with_capacity(head_bytes as usize);
    reader.take(head_bytes).read_to_end(&mut head)?;
    if head.len() > LEAST_CHUNK_BYTES {
        return cut_long(&mut head.chain(reader), size, take);
    }
    // One chunk at most, which is not worth a thread.
    let (chunk, mut manifest) = (Chunk::of(&head), Manifest::default());
    if !head.is_empty() {
        take(chunk, &head)?;
        manifest.0.push(chunk);
    }
    let stored = Stored::Chunks(manifest.id());
    Ok((
        Content { size: manifest.size(), md5: Md5::of(&head), blake3: chunk.hash, stored },
        manifest,
    ))
}

/// MD5 costs as much as all the rest and cannot be split, so it follows on a thread of its own,
/// and gives each buffer back.
fn cut_long(
    reader: &mut dyn Read,
    size: u64,
    mut take: impl FnMut(Chunk, &[u8]) -> Result<()>,
) -> Result<(Content, Manifest)> {
    let (to_md5, for_md5) = mpsc::channel::<(Vec<u8>, usize)>();
    let (give_back, given_back) = mpsc::channel();
    let (mut reader, length) = (reader.take(size), size.saturating_add(1).min(BUFFER_BYTES as u64));
    let mut buffers =
        std::iter::repeat_with(|| vec![0; length as usize]).take(BUFFERS).chain(given_back);
    let failed = || anyhow!("a worker thread failed");
    std::thread::scope(move |threads| {
        let md5 = threads.spawn(move || {
            let mut md5 = md5::Md5::new();
            for (buffer, used) in for_md5 {
                md5.update(&buffer[..used]);
                let _ = give_back.send(buffer);
            }
            Md5(md5.finalize().into())
        });
        let (mut blake3, mut manifest) = (blake3::Hasher::new(), Manifest::default());
        let (mut buffer, mut carried) = (buffers.next().ok_or_else(failed)?, 0);
        loop {
            let filled = carried + fill(&mut reader, &mut buffer[carried..])?;
            let (is_last, mut used) = (filled < buffer.len(), 0);
            let bytes = &buffer[..filled];
            for found in FastCDC::new(bytes, LEAST_CHUNK_BYTES, USUAL_CHUNK_BYTES, MOST_CHUNK_BYTES)
            {
                // This one ends where the buffer does, not where its content says.
                if used + found.length == filled && !is_last {
                    break;
                }
                let bytes = &bytes[used..][..found.length];
                let chunk = Chunk::of(bytes);
                take(chunk, bytes)?;
                manifest.0.push(chunk);
                used += found.length;
            }
            blake3.update(&bytes[..used]);
            if is_last {
                to_md5.send((buffer, used))?;
                break;
            }
            let mut next = buffers.next().ok_or_else(failed)?;
            carried = filled - used;
            next[..carried].copy_from_slice(&buffer[used..]);
            to_md5.send((std::mem::replace(&mut buffer, next), used))?;
        }
        drop(to_md5);
        let content = Content {
            size: manifest.size(),
            md5: md5.join().map_err(|_| failed())?,
            blake3: blake3.finalize().into(),
            stored: Stored::Chunks(manifest.id()),
        };
        Ok((content, manifest))
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Hash;

    #[test]
    fn buffers_never_move_a_boundary() {
        let mut bytes = vec![0; (BUFFERS + 1) * BUFFER_BYTES];
        fastrand::Rng::with_seed(1).fill(&mut bytes[..2 * BUFFER_BYTES]);
        let edges = [1, LEAST_CHUNK_BYTES, BUFFER_BYTES].map(|edge| [edge - 1, edge, edge + 1]);
        for size in edges.into_iter().flatten().chain([bytes.len()]) {
            let (content, manifest) = cut(&mut &*bytes, size as u64, |_, _| Ok(())).unwrap();
            let file = &bytes[..size];
            let at_once =
                FastCDC::new(file, LEAST_CHUNK_BYTES, USUAL_CHUNK_BYTES, MOST_CHUNK_BYTES)
                    .map(|found| Chunk::of(&file[found.offset..][..found.length]));
            assert_eq!(manifest.0, at_once.collect::<Vec<_>>(), "{size}");
            assert_eq!((content.md5, content.blake3), (Md5::of(file), Hash::of(file)), "{size}");
        }
    }
}
