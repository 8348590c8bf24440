//! A user who moves things about in a small, deep tree, where names keep passing from one to the next.

use fastrand::Rng;

use crate::folder::memory_disk::{MemoryDisk, is_within};
use crate::model::Mode;
use crate::os::Kind;

const NAMES: [&str; 4] = ["a", "b", "c", "d"];
const SPARE: &str = "spare";

pub struct Shuffler {
    pub rng: Rng,
    written: usize,
    pub diary: Vec<String>,
}

impl Shuffler {
    pub fn new(seed: u64) -> Self {
        Self { rng: Rng::with_seed(seed), written: 0, diary: Vec::new() }
    }

    /// No two are the same.
    fn content(&mut self) -> Vec<u8> {
        self.written += 1;
        format!("content {}", self.written).into()
    }

    fn write(&mut self, disk: &MemoryDisk, path: &str) {
        disk.add(path, Kind::File, Mode::File, &self.content()).unwrap();
    }

    pub fn fill(&mut self, disk: &MemoryDisk, dir: &str, depth: usize) {
        disk.add(dir, Kind::Directory, Mode::File, b"").unwrap();
        for name in NAMES {
            match self.rng.u8(..4) {
                0 if depth > 0 => self.fill(disk, &format!("{dir}/{name}"), depth - 1),
                0 | 1 => self.write(disk, &format!("{dir}/{name}")),
                _ => {}
            }
        }
    }

    /// One change, or none if the one that it has drawn is impossible.
    pub fn change(&mut self, disk: &MemoryDisk) {
        let image = disk.snapshot();
        let paths: Vec<&str> = image.keys().map(String::as_str).collect();
        let dirs: Vec<&str> = paths.iter().copied().filter(|it| image[*it].is_none()).collect();
        let (dir, name) = (self.rng.choice(dirs), self.rng.choice(NAMES).unwrap());
        let new =
            dir.filter(|_| self.rng.u8(..5) > 0).map_or(name.into(), |it| format!("{it}/{name}"));
        let Some((one, other)) = self.rng.choice(&paths).zip(self.rng.choice(&paths)) else {
            return self.fill(disk, &new, 1);
        };
        let (is_free, is_file) = (!image.contains_key(&new), image[*one].is_some());
        let are_apart = !is_within(one, other) && !is_within(other, one);
        let mv = |from: &str, to: &str| disk.move_path(from, to, false).unwrap();
        let kind = self.rng.u8(..13);
        match (kind, one.rsplit_once('/')) {
            (0..=2, _) if is_free && !is_within(&new, one) => mv(one, &new),
            (3..=4, _) if are_apart => {
                mv(one, SPARE);
                mv(other, one);
                mv(SPARE, other);
            }
            (5, _) if !is_within(other, one) => {
                mv(one, SPARE);
                disk.remove_all(other);
                mv(SPARE, other);
            }
            (6, _) => {
                mv(one, SPARE);
                disk.add(one, Kind::Directory, Mode::File, b"").unwrap();
                mv(SPARE, &format!("{one}/{name}"));
            }
            (7, Some((parent, _))) if !is_file && !image.contains_key(&format!("{one}/{name}")) => {
                mv(one, SPARE);
                mv(parent, &format!("{SPARE}/{name}"));
                mv(SPARE, parent);
            }
            (8, _) => disk.remove_all(one),
            (9, _) if is_free => self.write(disk, &new),
            (10, _) if is_free => self.fill(disk, &new, 0),
            (11, _) => {
                disk.remove_all(one);
                if is_file { self.fill(disk, one, 0) } else { self.write(disk, one) }
            }
            (12, _) if is_file => {
                let content = self.content();
                disk.edit(one, |bytes, _| *bytes = content);
            }
            _ => return,
        }
        self.diary.push(format!("change {kind}: {one}, {other}, {new}"));
    }
}
