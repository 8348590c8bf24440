//! Cuts a large file into chunks and stores them, in one read and in bounded memory.

use std::collections::{HashSet, VecDeque};
use std::io::Read;
use std::ops::Range;
use std::sync::Arc;
use std::sync::mpsc::sync_channel;
use std::thread::ScopedJoinHandle;

use anyhow::{Result, anyhow};
use fastcdc::v2020::FastCDC;
use md5::Digest as _;

use super::manifest::MOST_CHUNK_BYTES;
use super::{Chunk, Depth, Holder, Manifest};
use crate::model::{Content, Md5, Stored};

// Other sizes would cut files differently, and share no chunk with what is stored.
const LEAST_CHUNK_BYTES: usize = 1 << 20;
const USUAL_CHUNK_BYTES: usize = 1 << 20;
const BATCH_BYTES: usize = 12 << 20;

struct Batch {
    bytes: Vec<u8>,
    cuts: Vec<Range<usize>>,
}

/// MD5 is the slowest part and cannot be split, so it has a thread. Two more take turns at the
/// disk, so that one writes while the other waits for its sync.
pub fn ingest(reader: &mut dyn Read, into: &Holder) -> Result<Content> {
    let (to_md5, for_md5) = sync_channel::<Arc<Batch>>(1);
    std::thread::scope(|threads| {
        let md5 = threads.spawn(|| {
            for_md5.into_iter().fold(md5::Md5::new(), |md5, batch| md5.chain_update(&batch.bytes))
        });
        let (mut blake3, mut manifest, mut storing) =
            (blake3::Hasher::new(), Manifest::default(), VecDeque::new());
        let failed = |_| anyhow!("a worker thread failed");
        let mut collect = |stored: ScopedJoinHandle<'_, Result<Vec<Chunk>>>| {
            stored.join().map_err(failed)?.map(|chunks| manifest.0.extend(chunks))
        };
        let read = cut(reader, |batch| {
            let batch = Arc::new(batch);
            let _ = to_md5.send(batch.clone());
            blake3.update(&batch.bytes);
            storing.drain(..storing.len().saturating_sub(1)).try_for_each(&mut collect)?;
            storing.push_back(threads.spawn(move || store_batch(&batch, into)));
            Ok(())
        });
        drop(to_md5);
        read.and(storing.into_iter().try_for_each(collect))?;
        let (size, stored) = (manifest.size(), Stored::Chunks(into.seal(&manifest)?));
        Ok(Content {
            size,
            md5: Md5(md5.join().map_err(failed)?.finalize().into()),
            blake3: blake3.finalize().into(),
            stored,
        })
    })
}

/// Hands out batches of whole chunks.
fn cut(reader: &mut dyn Read, mut take: impl FnMut(Batch) -> Result<()>) -> Result<()> {
    let mut bytes = Vec::with_capacity(BATCH_BYTES);
    loop {
        let room = BATCH_BYTES - bytes.len();
        let is_last = reader.take(room as u64).read_to_end(&mut bytes)? < room;
        let chunks = FastCDC::new(&bytes, LEAST_CHUNK_BYTES, USUAL_CHUNK_BYTES, MOST_CHUNK_BYTES);
        let mut cuts: Vec<_> =
            chunks.map(|chunk| chunk.offset..chunk.offset + chunk.length).collect();
        // The last chunk ends where the buffer does, not where its content says.
        let unfinished = if is_last { None } else { cuts.pop() };
        let mut next = Vec::new();
        if let Some(rest) = unfinished {
            next.reserve_exact(BATCH_BYTES);
            next.extend_from_slice(&bytes[rest.clone()]);
            bytes.truncate(rest.start);
        }
        take(Batch { bytes, cuts })?;
        if is_last {
            return Ok(());
        }
        bytes = next;
    }
}

fn store_batch(batch: &Batch, into: &Holder) -> Result<Vec<Chunk>> {
    let pieces = batch.cuts.iter().map(|cut| &batch.bytes[cut.clone()]);
    let mut pieces: Vec<(Chunk, &[u8])> = pieces.map(|bytes| (Chunk::of(bytes), bytes)).collect();
    let chunks: Vec<Chunk> = pieces.iter().map(|(chunk, _)| *chunk).collect();
    // By hash, so that a new version never leans on a chunk that has rotted.
    let mut lacking: HashSet<Chunk> = into.lacking(&chunks, Depth::Hash)?.into_iter().collect();
    pieces.retain(|(chunk, _)| lacking.remove(chunk));
    into.put_chunks(&pieces).map(|()| chunks)
}
