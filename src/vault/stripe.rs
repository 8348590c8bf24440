//! Reed-Solomon coding of one stripe into N shards, and the lower levels of the Merkle tree.
//!
//! A stored shard is the hashes of its blocks, then the blocks. The index holds the hash of that list.

use std::ops::Range;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use crate::model::Hash;

pub const BLOCK_BYTES: usize = 16 << 10;

#[derive(Clone, Serialize, Deserialize)]
pub struct Stripe {
    /// Of the encrypted bytes, before padding.
    pub length: usize,
    /// For each store, the hash of its shard's list of hashes.
    pub shards: Vec<Hash>,
}

/// How each shard of a stripe is laid out.
#[derive(Clone, Copy)]
pub struct Shape {
    pub data_bytes: usize,
    pub blocks: usize,
}

impl Shape {
    fn new(length: usize, need: usize) -> Self {
        let data_bytes = length.div_ceil(need).next_multiple_of(64);
        Self { data_bytes, blocks: data_bytes.div_ceil(BLOCK_BYTES) }
    }

    pub fn list_bytes(self) -> usize {
        32 * self.blocks
    }

    pub fn stored_bytes(self) -> usize {
        self.list_bytes() + self.data_bytes
    }

    pub fn block_range(self, block: usize) -> Range<u64> {
        let start = self.list_bytes() + block * BLOCK_BYTES;
        start as u64..(start + BLOCK_BYTES).min(self.stored_bytes()) as u64
    }
}

pub fn block_matches(list: &[u8], block: usize, bytes: &[u8]) -> bool {
    list.as_chunks().0.get(block) == Some(&Hash::of(bytes).0)
}

fn with_hashes(data: &[u8]) -> (Hash, Vec<u8>) {
    let mut shard = Vec::with_capacity(data.len() + 32 * data.len().div_ceil(BLOCK_BYTES));
    data.chunks(BLOCK_BYTES).for_each(|block| shard.extend(Hash::of(block).0));
    let hash = Hash::of(&shard);
    shard.extend_from_slice(data);
    (hash, shard)
}

impl Stripe {
    /// The same bytes always give the same shards, so a lost one can be made again.
    pub fn encode(
        mut encrypted: Vec<u8>,
        need: usize,
        stores: usize,
    ) -> Result<(Self, Vec<Vec<u8>>)> {
        let length = encrypted.len();
        let size = Shape::new(length, need).data_bytes;
        encrypted.resize(size * need, 0);
        let parity = match stores - need {
            0 => Vec::new(),
            count => reed_solomon_simd::encode(need, count, encrypted.chunks(size))?,
        };
        let (shards, stored) =
            encrypted.chunks(size).chain(parity.iter().map(Vec::as_slice)).map(with_hashes).unzip();
        Ok((Self { length, shards }, stored))
    }

    pub fn shape(&self, need: usize) -> Shape {
        Shape::new(self.length, need)
    }

    /// `position` counts stores from 0.
    pub fn is_intact(&self, need: usize, position: usize, stored: &[u8]) -> bool {
        let shape = self.shape(need);
        stored.len() == shape.stored_bytes() && {
            let (list, data) = stored.split_at(shape.list_bytes());
            self.shards.get(position) == Some(&Hash::of(list))
                && data
                    .chunks(BLOCK_BYTES)
                    .enumerate()
                    .all(|(block, bytes)| block_matches(list, block, bytes))
        }
    }

    /// From `need` intact shards, each with its position.
    pub fn decode(&self, need: usize, shards: &[(usize, Vec<u8>)]) -> Result<Vec<u8>> {
        let list_bytes = self.shape(need).list_bytes();
        let data = shards.iter().map(|(position, stored)| (*position, &stored[list_bytes..]));
        let (original, parity): (Vec<_>, Vec<_>) = data.partition(|(position, _)| *position < need);
        let parity = parity.into_iter().map(|(position, data)| (position - need, data));
        let rebuilt = match original.len() < need {
            true => reed_solomon_simd::decode(
                need,
                self.shards.len() - need,
                original.iter().copied(),
                parity,
            )?,
            false => Default::default(),
        };
        let mut encrypted = Vec::with_capacity(self.length + 64 * need);
        for position in 0..need {
            let given = original.iter().find(|(at, _)| *at == position).map(|(_, data)| *data);
            encrypted.extend_from_slice(
                given
                    .or(rebuilt.get(&position).map(Vec::as_slice))
                    .context("a shard is missing")?,
            );
        }
        encrypted.truncate(self.length);
        Ok(encrypted)
    }
}
