//! Random stories through the real binary and the real file system.

use std::fs;

use fastrand::Rng;

use crate::harness::*;

/// One random change. Returns the text of a file that it wrote. A change that the file system
/// refuses does nothing.
pub fn random_change(folder: &Folder<'_>, rng: &mut Rng) -> Option<String> {
    let paths: Vec<String> = folder
        .paths()
        .iter()
        .map(|path| path.split(['*', '-']).next().unwrap().to_owned())
        .collect();
    let paths: Vec<&String> = paths.iter().filter(|path| !path.contains(".annexlog")).collect();
    let dirs: Vec<&str> = paths
        .iter()
        .filter(|path| path.ends_with('/'))
        .map(|path| path.as_str())
        .chain([""])
        .collect();
    let new = folder.root.join(rng.choice(&dirs)?).join(rng.choice(["a", "b", "c", "d", "e"])?);
    let old = rng.choice(&paths).map_or(new.clone(), |path| folder.root.join(path));
    let text = format!("text{}", rng.u64(..));
    let is_link = |path: &std::path::Path| path.is_symlink();
    let _ = match rng.u8(..16) {
        0..4 if !is_link(&new) => return fs::write(new, &text).ok().map(|()| text),
        4..7 if !is_link(&old) => return fs::write(old, &text).ok().map(|()| text),
        7..9 => fs::create_dir(new),
        9..12 => fs::rename(old, new),
        12 if old != new && !is_link(&new) => fs::copy(old, new).map(drop),
        13 => std::os::unix::fs::symlink("nowhere", new),
        _ => fs::remove_file(&old).or_else(|_| fs::remove_dir_all(&old)),
    };
    None
}

fn play(seed: u64) {
    let (world, rng) = (World::new(), &mut Rng::with_seed(seed));
    let folders: Vec<Folder<'_>> =
        (0..rng.usize(2..=4)).map(|i| world.replica(&format!("r{i}"))).collect();
    for (i, folder) in folders.iter().enumerate() {
        folder.git(&format!("remote add peer ../r{}", (i + 1) % folders.len()));
    }
    for step in 0..30 {
        let folder = &folders[rng.usize(..folders.len())];
        world.clock.set(Some(
            [0, 1000 + step / 4, 1000 + step / 4, 4_102_444_800_000]
                [rng.usize(..if step < 25 { 3 } else { 4 })],
        ));
        let written: Vec<String> =
            (0..rng.usize(..4)).filter_map(|_| random_change(folder, rng)).collect();
        let is_there = |text: &&String| folder.tree().iter().any(|item| item.ends_with(*text));
        let uncommitted: Vec<&String> = written.iter().filter(is_there).collect();
        match rng.u8(..6) {
            0 => drop(folder.ok("commit --allow-mass-delete")),
            1 => drop(folder.ok("sync peer --allow-mass-delete")),
            2 => {
                folder.git("fetch -q --all");
                assert!(matches!(folder.run("merge").code, Some(0 | 1)));
            }
            _ => drop(folder.ok("sync origin --allow-mass-delete")),
        }
        // Nobody else has seen these, so nobody can have replaced them.
        assert!(uncommitted.iter().all(is_there), "seed {seed} lost fresh work at step {step}");
    }
    folders.iter().for_each(|folder| drop(folder.ok("sync --allow-mass-delete")));
    converge(&folders.iter().collect::<Vec<_>>());
    assert_eq!(world.clone("fresh").tree(), folders[0].tree());
}

#[test]
fn random_stories_end_with_identical_folders() {
    for seed in 0..rounds("STORIES", 6) {
        println!("seed {seed}");
        play(seed);
    }
}
