//! Random scripts of what users and networks do. Any part of a script is a script too, so a
//! failing one can shrink.

use fastrand::Rng;

use crate::folder::memory_disk::MemoryDisk;
use crate::model::{Collisions, Mode};
use crate::os::Kind;

/// Few, so that replicas collide often.
const NAMES: [&str; 4] = ["a", "b", "c", "a~"];

/// Picks among whatever exists when the action runs.
pub type Pick = usize;

#[derive(Clone, Copy, Debug)]
pub enum Edit {
    Create { dir: Pick, name: usize, content: u32, mode: Mode },
    MakeDir { dir: Pick, name: usize },
    Modify { file: Pick, content: u32 },
    SaveByRename { file: Pick, content: u32 },
    ToggleExecutable { file: Pick },
    Copy { file: Pick, dir: Pick, name: usize },
    MoveFile { file: Pick, dir: Pick, name: usize },
    MoveDir { moved: Pick, dir: Pick, name: usize },
    Swap { first: Pick, second: Pick },
    Delete { item: Pick },
}

#[derive(Clone, Copy, Debug)]
pub enum Action {
    Edit(Edit),
    Commit {
        clock: u64,
        collisions: Collisions,
    },
    /// Takes one of another replica's entries with its ancestors, or all of them, in a shuffled order.
    Receive {
        from: usize,
        up_to: Option<Pick>,
        shuffle: u64,
    },
    Update {
        crash_after: Option<usize>,
    },
    BecomeCopyOf(usize),
}

#[derive(Clone, Debug)]
pub struct Script {
    pub replicas: usize,
    pub lacks_birth_times: bool,
    /// Each with the replica that acts.
    pub actions: Vec<(usize, Action)>,
}

fn random_edit(rng: &mut Rng) -> Edit {
    let (file, dir, name) = (rng.usize(..60), rng.usize(..60), rng.usize(..NAMES.len()));
    // Mostly new content, and now and then one that another replica may write too.
    let content = if rng.u8(..8) == 0 { rng.u32(..3) } else { rng.u32(..) };
    match rng.u8(..22) {
        0..4 => Edit::Create {
            dir,
            name,
            content,
            mode: if rng.u8(..8) == 0 { Mode::Symlink } else { Mode::File },
        },
        4..8 => Edit::MakeDir { dir, name },
        8..11 => Edit::Modify { file, content },
        11 => Edit::SaveByRename { file, content },
        12 => Edit::ToggleExecutable { file },
        13 => Edit::Copy { file, dir, name },
        14..16 => Edit::MoveFile { file, dir, name },
        16..19 => Edit::MoveDir { moved: file, dir, name },
        19 => Edit::Swap { first: file, second: dir },
        _ => Edit::Delete { item: file },
    }
}

fn random_commit(rng: &mut Rng, step: usize) -> Action {
    let clock = match rng.u8(..40) {
        0 => u64::MAX,
        1 => 4_102_444_800_000,
        2..8 => 0,
        // Coarse, so that timestamps tie.
        _ => 1000 + 10 * (step as u64 / 12),
    };
    Action::Commit {
        clock,
        collisions: if rng.u8(..4) == 0 { Collisions::LastWins } else { Collisions::FirstWins },
    }
}

impl Script {
    pub fn from_seed(seed: u64) -> Self {
        let rng = &mut Rng::with_seed(seed);
        let replicas = rng.usize(2..=5);
        // A shared start, or there would be little to fight over.
        let mut actions: Vec<_> =
            (0..rng.usize(..10)).map(|_| (0, Action::Edit(random_edit(rng)))).collect();
        actions.push((0, Action::Commit { clock: 500, collisions: Collisions::FirstWins }));
        for replica in 1..replicas {
            actions.push((replica, Action::Receive { from: 0, up_to: None, shuffle: 0 }));
            actions.extend(
                (rng.u8(..8) > 0).then_some((replica, Action::Update { crash_after: None })),
            );
        }
        for step in 0..rng.usize(10..50) {
            let (replica, other) = (rng.usize(..replicas), rng.usize(..replicas));
            let update = Action::Update { crash_after: (rng.u8(..4) == 0).then(|| rng.usize(..8)) };
            let next = match rng.u8(..60) {
                0..20 => vec![Action::Edit(random_edit(rng))],
                20..36 => vec![Action::Edit(random_edit(rng)), random_commit(rng, step)],
                36..42 => vec![random_commit(rng, step)],
                42..53 => {
                    vec![Action::Receive { from: other, up_to: None, shuffle: rng.u64(..) }, update]
                }
                53..57 => vec![Action::Receive {
                    from: other,
                    up_to: Some(rng.usize(..60)),
                    shuffle: rng.u64(..),
                }],
                57..59 => vec![update],
                _ => vec![Action::BecomeCopyOf(other)],
            };
            actions.extend(next.into_iter().map(|action| (replica, action)));
        }
        Self { replicas, lacks_birth_times: rng.u8(..4) == 0, actions }
    }
}

impl Edit {
    /// One that the disk refuses does nothing, as for a real user.
    pub fn perform(self, disk: &MemoryDisk) -> Option<()> {
        let items = disk.snapshot();
        let choose = |pick: Pick, keep: fn(bool) -> bool| {
            let kept: Vec<&String> = items
                .iter()
                .filter(|(_, item)| keep(item.is_some()))
                .map(|(path, _)| path)
                .collect();
            kept.get(pick % kept.len().max(1)).copied()
        };
        let (any_file, any_dir, any) = (
            |pick| choose(pick, |is_file| is_file),
            |pick| choose(pick, |is_file| !is_file),
            |pick| choose(pick, |_| true),
        );
        let place =
            |dir: Pick, name: usize| match any_dir(dir / 3).filter(|_| !dir.is_multiple_of(3)) {
                Some(dir) => format!("{dir}/{}", NAMES[name]),
                None => NAMES[name].into(),
            };
        let text =
            |content: u32| if content == 0 { Vec::new() } else { content.to_string().into_bytes() };
        match self {
            Self::Create { dir, name, content, mode } => {
                disk.add(&place(dir, name), Kind::File, mode, &text(content)).ok()?
            }
            Self::MakeDir { dir, name } => {
                disk.add(&place(dir, name), Kind::Directory, Mode::File, b"").ok()?
            }
            Self::Modify { file, content } => {
                disk.edit(any_file(file)?, |bytes, _| *bytes = text(content))
            }
            Self::SaveByRename { file, content } => {
                let file = any_file(file)?;
                disk.add("swap", Kind::File, Mode::File, &text(content))
                    .and_then(|()| disk.move_path("swap", file, true))
                    .ok()?;
            }
            Self::ToggleExecutable { file } => disk.edit(any_file(file)?, |_, mode| {
                *mode = if *mode == Mode::File { Mode::Executable } else { Mode::File };
            }),
            Self::Copy { file, dir, name } => {
                let (bytes, mode) = items[any_file(file)?].as_ref()?;
                disk.add(&place(dir, name), Kind::File, *mode, bytes).ok()?;
            }
            Self::MoveFile { file, dir, name } => {
                disk.move_path(any_file(file)?, &place(dir, name), true).ok()?
            }
            Self::MoveDir { moved, dir, name } => {
                disk.move_path(any_dir(moved)?, &place(dir, name), false).ok()?
            }
            Self::Swap { first, second } => {
                let (first, second) = (any(first)?, any(second)?);
                disk.move_path(first, "swap", false).ok()?;
                let is_swapped = disk.move_path(second, first, false).is_ok()
                    && disk.move_path("swap", second, false).is_ok();
                if !is_swapped && disk.move_path("swap", first, false).is_err() {
                    disk.remove_all("swap");
                }
            }
            Self::Delete { item } => disk.remove_all(any(item)?),
        }
        Some(())
    }
}
