//! SQLite databases that are in use while they sync.

use std::collections::BTreeSet;

use rusqlite::Connection;

use crate::harness::*;

pub fn open(folder: &Folder<'_>, path: &str) -> Connection {
    Connection::open(folder.root.join(path)).unwrap()
}

pub fn create(folder: &Folder<'_>, path: &str, mode: &str) {
    let schema = "CREATE TABLE item (name, filler); CREATE INDEX by_name ON item (name)";
    open(folder, path).execute_batch(&format!("PRAGMA journal_mode = {mode}; {schema}")).unwrap();
}

pub fn add(database: &Connection, name: &str) {
    database.execute("INSERT INTO item VALUES (?1, randomblob(3000))", [name]).unwrap();
}

/// The rows of a database that must be sound by itself.
pub fn rows_in(world: &World, bytes: &[u8]) -> BTreeSet<String> {
    let scratch = tempfile::tempdir_in(world.path("")).unwrap();
    std::fs::write(scratch.path().join("copy"), bytes).unwrap();
    let copy = Connection::open(scratch.path().join("copy")).unwrap();
    let verdict: String = copy.query_row("PRAGMA integrity_check", [], |row| row.get(0)).unwrap();
    assert_eq!(verdict, "ok");
    let mut select = copy.prepare("SELECT name FROM item").unwrap();
    select.query_map([], |row| row.get(0)).unwrap().map(Result::unwrap).collect()
}

/// Those of all files in the folder.
pub fn all_rows(folder: &Folder<'_>) -> BTreeSet<String> {
    let files = folder.paths().into_iter().filter(|path| !path.ends_with('/'));
    files.flat_map(|path| rows_in(folder.world, &folder.bytes(&path))).collect()
}

fn pair<'a>(world: &'a World, mode: &str) -> (Folder<'a>, Folder<'a>) {
    let (laptop, desktop) = world.pair(&[("d/", "")]);
    create(&laptop, "d/stock", mode);
    converge(&[&laptop, &desktop]);
    (laptop, desktop)
}

#[test]
fn an_open_database_waits_and_no_row_is_lost() {
    let changes = ["true", "mv d/stock d/store", "mv d e", "cp d/stock kept; rm -r d"];
    for (mode, change) in changes.map(|it| ("WAL", it)).into_iter().chain([("DELETE", "true")]) {
        let world = World::new();
        let (laptop, desktop) = pair(&world, mode);
        let held = open(&desktop, "d/stock");
        add(&held, "early");
        let _ = desktop.run("commit");
        add(&open(&laptop, "d/stock"), "theirs");
        laptop.sh(&format!("{change}; annexlog sync"));
        assert_says(desktop.fails("sync"), "d/stock");
        add(&held, "late");
        drop(held);
        converge(&[&desktop, &laptop]);
        assert_eq!(Vec::from_iter(all_rows(&laptop)), ["early", "late", "theirs"], "{change}");
        assert!(laptop.records().iter().all(|record| !record.contains("stock-")));
    }
}

#[test]
fn a_database_is_committed_between_transactions_and_never_within_one() {
    for mode in ["DELETE", "TRUNCATE", "PERSIST", "MEMORY"] {
        let world = World::new();
        let (laptop, _) = pair(&world, "DELETE");
        let held = open(&laptop, "d/stock");
        let spilling = "PRAGMA cache_size = 1; BEGIN";
        held.execute_batch(&format!("PRAGMA journal_mode = {mode}; {spilling}")).unwrap();
        (0..50).for_each(|i| add(&held, &i.to_string()));
        assert_says(laptop.fails("commit"), "not committed: d/stock: it is a database");
        held.execute_batch("COMMIT").unwrap();
        assert_eq!(laptop.commit(), ["modified d/stock"], "{mode}");
    }
}

#[test]
fn what_a_crashed_program_left_in_a_side_file_is_waited_for_even_if_that_is_ignored() {
    let world = World::new();
    let (laptop, desktop) = pair(&world, "WAL");
    let held = open(&desktop, "d/stock");
    add(&held, "saved");
    desktop.sh("cp -r d ../crashed");
    drop(held);
    desktop.sh("cp ../crashed/* d; echo '*-wal' > ../rules; cp ../rules .gitignore");
    add(&open(&laptop, "d/stock"), "theirs");
    laptop.ok("sync");
    assert_says(desktop.fails("sync"), "pragma quick_check");
    open(&desktop, "d/stock").execute_batch("PRAGMA quick_check").unwrap();
    desktop.sh("rm .gitignore");
    converge(&[&desktop, &laptop]);
    assert_eq!(Vec::from_iter(all_rows(&laptop)), ["saved", "theirs"]);
}

#[test]
fn a_directory_is_not_moved_from_under_a_transaction() {
    let world = World::new();
    let (laptop, desktop) = pair(&world, "DELETE");
    let held = open(&desktop, "d/stock");
    held.execute_batch("BEGIN").unwrap();
    add(&held, "saved");
    laptop.sh("mv d e; annexlog sync");
    assert_says(desktop.fails("sync"), "d/stock");
    held.execute_batch("COMMIT").unwrap();
    drop(held);
    converge(&[&desktop, &laptop]);
    assert_eq!(Vec::from_iter(all_rows(&laptop)), ["saved"]);
}

#[test]
fn a_kept_journal_stays_here_when_a_peer_takes_its_database_away() {
    let world = World::new();
    let (laptop, desktop) = pair(&world, "DELETE");
    let database = open(&laptop, "d/stock");
    database.execute_batch("PRAGMA journal_mode = PERSIST").unwrap();
    add(&database, "row");
    drop(database);
    laptop.ok("sync");
    desktop.sh("annexlog sync; mv d/stock d/store; annexlog sync");
    laptop.ok("sync");
    assert_eq!((laptop.has("d/stock-journal"), laptop.commit()), (true, vec![]));
}

#[test]
fn side_files_without_their_database_get_a_remedy_that_keeps_their_rows() {
    let world = World::new();
    let (laptop, _) = pair(&world, "WAL");
    let held = open(&laptop, "d/stock");
    add(&held, "saved");
    laptop.sh("cp d/stock-wal ..");
    drop(held);
    laptop.sh("rm d/stock; cp ../stock-wal d");
    let said = laptop.fails("restore d/stock --at now");
    assert!(said.contains("move it away") && !said.contains("sqlite3"), "{said}");
    laptop.sh("mv d/stock-wal ..; annexlog restore d/stock --at now; mv ../stock-wal d");
    open(&laptop, "d/stock").execute_batch("PRAGMA quick_check").unwrap();
    assert_eq!(Vec::from_iter(all_rows(&laptop)), ["saved"]);
}

#[test]
fn files_that_only_have_the_names_of_side_files_travel() {
    let world = World::new();
    let files = [("travel", "1"), ("travel-journal", "2"), ("sea-wal", "3"), ("empty-shm", "")];
    let (laptop, desktop) = world.pair(&files);
    assert_eq!((desktop.tree().len(), desktop.tree()), (4, laptop.tree()));
}

#[test]
fn side_files_that_the_release_committed_arrive_nowhere_and_leave_the_view() {
    let world = World::new();
    world.top().sh(&format!("tar -xzof '{FIXTURES}/state-1/database.tar.gz'"));
    world.top().sh("annexlog clone laptop desktop");
    assert_eq!(world.folder("desktop").paths(), ["stock"]);
    world.folder("desktop").assert_clean();
    let laptop = world.folder("laptop");
    assert_says(laptop.fails("commit"), "not committed: stock");
    open(&laptop, "stock").execute_batch("PRAGMA quick_check").unwrap();
    laptop.ok("commit");
    assert_eq!(laptop.json("view")["items"].as_array().unwrap().len(), 1);
    assert_eq!(Vec::from_iter(all_rows(&laptop)), ["in the log"]);
}
