//! The stores that this replica can reach: git remotes, and those that the user has added by name.
//!
//! Their locations come from `.git/config` alone. Nothing in the log chooses a path or a host.

use anyhow::{Context, Result, anyhow};
use serde::Serialize;

use crate::branch::url::{Transport, transport_of};
use crate::branch::{Remote, Repo};
use crate::content::Holder;
use crate::error::Failure;
use crate::error::{Hint, is_caused_by, refuse};
use crate::model::notes::{NewNotes, check_name, key};
use crate::model::{ReplicaId, quote};
use crate::replica::OpenReplica;
use crate::store::{Access, Location, NotAStore, Opening};

const SECTION: &str = "annexlog-store";

#[derive(Clone)]
pub struct NamedStore {
    pub name: String,
    pub id: ReplicaId,
    location: String,
}

pub fn named_stores(branch: &dyn Repo) -> Result<Vec<NamedStore>> {
    let store = |name: String| {
        let setting = |key| branch.setting(&format!("{SECTION}.{name}.{key}"));
        Some(NamedStore { id: setting("id")?.parse().ok()?, location: setting("location")?, name })
    };
    Ok(branch.subsections(SECTION)?.into_iter().filter_map(store).collect())
}

pub struct Unreachable {
    pub name: String,
    /// Known for a store that was added by name.
    pub id: Option<ReplicaId>,
    pub failure: Failure,
}

#[derive(Default)]
pub struct Reach {
    /// Nearest first.
    pub holders: Vec<Holder>,
    pub unreachable: Vec<Unreachable>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum StoreKind {
    Replica,
    Remote,
    Store,
}

#[derive(Debug, Serialize)]
pub struct StoreInfo {
    pub name: String,
    pub id: ReplicaId,
    pub kind: StoreKind,
    pub location: Option<String>,
    /// Whether this replica is it, or is set up to reach it.
    pub configured: bool,
    pub dead: bool,
    /// Versions of large files that the log places there.
    pub files: usize,
}

impl OpenReplica {
    /// `None` for a plain git host.
    fn open_remote(&self, remote: &Remote, access: &Access) -> Result<Option<Holder>> {
        let location = match transport_of(&remote.url, self.root()) {
            Transport::Path(path) => Location::Directory(path),
            Transport::Ssh { authority, path } => Location::over_ssh(&authority, path)?,
            Transport::Other => return Ok(None),
        };
        match self.site().open_store(&location, Opening::InGitRepository, access) {
            Err(error) if is_caused_by::<NotAStore>(&error) => {
                self.host().progress.detail(&format!("{} is no store: {error:#}", remote.name));
                Ok(None)
            }
            store => Holder::open_or_label(store?, &remote.name, ReplicaId(self.site().random()?))
                .map(Some),
        }
    }

    fn open_named(&self, store: &NamedStore, access: &Access) -> Result<Holder> {
        let location = Location::parse(&store.location, self.root())?;
        let opened = self.site().open_store(&location, Opening::Existing, access)?;
        match Holder::open(opened, &store.name)? {
            Some(holder) if holder.id == store.id => Ok(holder),
            Some(_) => Err(anyhow!("another store is at {}", store.location)),
            None => Err(anyhow!("no store is at {}", store.location)),
        }
    }

    /// Connects to each remote and store that `is_asked` picks by name.
    pub fn reach(&self, is_asked: impl Fn(&str) -> bool) -> Result<Reach> {
        let branch = self.branch()?;
        let access = self.access(&*branch);
        let mut reach = Reach::default();
        let mut found = Vec::new();
        let mut note = |name: &str, id, is_far: bool, opened: Result<Option<Holder>>| match opened {
            Ok(holder) => found.extend(holder.map(|holder| (is_far, holder))),
            Err(error) => {
                let first = if is_far {
                    "check the connection and the keys"
                } else {
                    "if it is a disk, plug it in"
                };
                let hint =
                    format!("{first}; `annexlog store dead NAME` writes off one that is lost");
                reach.unreachable.push(Unreachable {
                    name: name.into(),
                    id,
                    failure: Failure::new(format_args!("cannot reach {name}"), &error, hint),
                });
            }
        };
        for store in named_stores(&*branch)?.iter().filter(|store| is_asked(&store.name)) {
            note(
                &store.name,
                Some(store.id),
                store.location.contains("://"),
                self.open_named(store, &access).map(Some),
            );
        }
        for remote in branch.remotes()?.iter().filter(|remote| is_asked(&remote.name)) {
            note(&remote.name, None, !branch.is_local(remote), self.open_remote(remote, &access));
        }
        found.sort_by_key(|(is_far, _)| *is_far);
        reach.holders = found.into_iter().map(|(_, holder)| holder).collect();
        Ok(reach)
    }

    /// The one store that a user has named.
    pub fn reach_named(&self, name: &str) -> Result<Holder> {
        let mut reach = self.reach(|other| other == name)?;
        if let Some(Unreachable { failure, .. }) = reach.unreachable.pop() {
            refuse!("{}", failure.error; "{}", failure.hint);
        }
        match reach.holders.pop() {
            Some(holder) => Ok(holder),
            None if self.branch()?.remotes()?.iter().any(|remote| remote.name == name) => {
                refuse!("{name} is a plain git host, which keeps no large files";
                    "install annexlog there, or run `annexlog store add NAME LOCATION`")
            }
            None => refuse!("there is no store named {}", quote::one_line(name);
                "`annexlog store list` lists them, and `annexlog store add NAME LOCATION` adds one"),
        }
    }

    /// Adding a name again, with the store's new location, tells this replica where it has moved.
    pub fn add_store(&self, name: &str, location: &Location) -> Result<StoreInfo> {
        check_name(name).hint("choose a short name such as `usb`")?;
        let branch = self.branch()?;
        if branch.remotes()?.iter().any(|remote| remote.name == name) {
            refuse!("{name} is the name of a git remote"; "choose another name");
        }
        self.check_outside(location)?;
        let known = named_stores(&*branch)?.into_iter().find(|store| store.name == name);
        let is_free =
            self.write(|txn| Ok(known.as_ref().is_none_or(|known| txn.notes().is_dead(known.id))))?;
        let open = || -> Result<Option<Holder>> {
            let opening = if is_free { Opening::CreateIfMissing } else { Opening::Existing };
            let store = self.site().open_store(location, opening, &self.access(&*branch))?;
            if is_free {
                Holder::open_or_label(store, name, ReplicaId(self.site().random()?)).map(Some)
            } else {
                Holder::open(store, name)
            }
        };
        let holder = open()
            .with_context(|| format!("cannot use {location}"))
            .hint("check the location; its parent directory or bucket must exist")?;
        let Some(holder) = holder
            .filter(|holder| is_free || known.as_ref().is_some_and(|known| known.id == holder.id))
        else {
            refuse!("{name} is the name of a store that is not at {location}";
                "plug its disk in, choose another name, or write it off with `annexlog store dead {name}`");
        };
        self.write(|txn| {
            txn.branch()
                .set_setting(&format!("{SECTION}.{name}.location"), &location.to_string())?;
            txn.branch().set_setting(&format!("{SECTION}.{name}.id"), &holder.id.to_string())?;
            let notes = txn.notes();
            let first_time = [
                (key::name(holder.id), name.into()),
                (key::store(holder.id), location.to_string()),
            ];
            let mut new: NewNotes =
                first_time.into_iter().filter(|(key, _)| notes.get(key).is_none()).collect();
            if notes.is_dead(holder.id) {
                new.insert(key::dead(holder.id), "false".into());
            }
            txn.append_notes(new, &format!("add the store {name}"))
        })?;
        self.stores()?
            .into_iter()
            .find(|store| store.id == holder.id)
            .context("the store is missing from the log")
    }

    /// A store inside the folder would be committed, and stored in itself.
    pub fn check_outside(&self, location: &Location) -> Result<()> {
        if let Location::Directory(path) = location
            && path
                .ancestors()
                .find_map(|dir| dir.canonicalize().ok())
                .is_some_and(|dir| dir.starts_with(self.root()))
        {
            refuse!("{location} is inside the folder"; "name a directory on another disk");
        }
        Ok(())
    }

    /// Everything that the log knows to hold large files, or to be able to. Nothing is contacted.
    pub fn stores(&self) -> Result<Vec<StoreInfo>> {
        self.read(|snapshot| {
            let notes = snapshot.notes();
            let (named, remotes) = (named_stores(snapshot.branch())?, snapshot.branch().remotes()?);

            let mut ids: Vec<ReplicaId> =
                notes.names().map(|(id, _)| id).chain([snapshot.id()]).collect();
            ids.sort_unstable();
            ids.dedup();
            let describe = |id: ReplicaId| {
                let own = named.iter().find(|store| store.id == id);
                let logged = notes.get(&key::store(id));
                let name = if id == snapshot.id() {
                    snapshot.name().to_owned()
                } else {
                    own.map_or_else(|| notes.name_of(id), |own| own.name.clone())
                };
                let kind = match logged {
                    _ if id == snapshot.id() || snapshot.log().heads.contains_key(&id) => {
                        StoreKind::Replica
                    }
                    Some(_) => StoreKind::Store,
                    None => StoreKind::Remote,
                };
                StoreInfo {
                    location: own.map(|own| &*own.location).or(logged).map(str::to_owned),
                    configured: id == snapshot.id()
                        || own.is_some()
                        || remotes.iter().any(|remote| remote.name == name),
                    dead: notes.is_dead(id),
                    files: notes.large_contents_on(id).len(),
                    name,
                    id,
                    kind,
                }
            };
            let mut stores: Vec<StoreInfo> = ids.into_iter().map(describe).collect();
            stores.sort_by(|a, b| a.name.cmp(&b.name));
            Ok(stores)
        })
    }

    /// Stops counting a store's or a replica's copies, on every replica.
    pub fn declare_dead(&self, name: &str) -> Result<ReplicaId> {
        self.write(|txn| {
            let own = named_stores(txn.branch())?.into_iter().find(|store| store.name == name);
            let mut ids = own.map_or_else(|| txn.replicas_named(name), |own| vec![own.id]);
            if ids == [txn.id()] {
                refuse!("{name} is this replica"; "run this on a replica that lives on");
            }
            ids.retain(|id| *id != txn.id());
            let id = match ids[..] {
                [id] => id,
                [] => refuse!("there is no store named {}", quote::one_line(name); "`annexlog store list` lists them"),
                _ => refuse!("several stores are named {name}"; "give the id that `annexlog store list` shows"),
            };
            let notes = NewNotes::from_iter((!txn.notes().is_dead(id)).then(|| (key::dead(id), "true".into())));
            txn.append_notes(notes, &format!("write off {name}")).map(|()| id)
        })
    }
}
