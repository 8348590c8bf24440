//! Adding, listing and writing off stores.

use std::path::Path;

use anyhow::{Context, Result};
use serde::Serialize;

use super::files::sizes_of_versions;
use crate::branch::Remote;
use crate::content::Holder;
use crate::error::{Hint, refuse};
use crate::model::notes::{NewNotes, check_name, key};
use crate::model::{ReplicaId, quote, total_size};
use crate::replica::OpenReplica;
use crate::secret::Secret;
use crate::state::{
    STORE_SECTION, Snapshot, Unreachable, key_file_for, named_stores, unjoined_remotes,
};
use crate::store::{LFS_PREFIX, Location, Opening};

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
    /// Whether this replica reaches it with a key.
    pub encrypted: bool,
    /// Versions of large files that the log places there.
    pub files: usize,
    /// Their sizes, added up. Versions that share chunks take less.
    pub bytes: u64,
}

pub(super) fn setting_for(key_file: &Path) -> Result<&str> {
    key_file.to_str().context("the key file's path must be UTF-8").hint("give it another name")
}

/// All replicas leave the same mark, that of the first, and none on each other.
fn mark_for(snapshot: &Snapshot, store: ReplicaId) -> Result<Option<ReplicaId>> {
    if snapshot.log().heads.contains_key(&store) {
        return Ok(None);
    }
    Ok(Some(match snapshot.timeline().last().transpose()? {
        Some(oldest) => snapshot.outline(oldest.id)?.1.header.replica,
        None => snapshot.id(),
    }))
}

impl OpenReplica {
    /// The stores and remotes in reach that `is_asked` picks, less the remotes that may be another
    /// folder's. They are marked, since the caller is about to count on them.
    pub fn reach_joined(&self, is_asked: impl Fn(&str) -> bool) -> Result<Vec<Holder>> {
        let strangers = self.write(|txn| unjoined_remotes(txn, &is_asked))?;
        let reach = self.reach(|name| is_asked(name) && strangers.iter().all(|it| it != name))?;
        reach.holders.iter().for_each(|store| self.mark_as_used(store));
        Ok(reach.holders)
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
    /// It then keeps its key, unless another `key_file` is given. That is written if it is missing
    /// and the store is new.
    pub fn add_store(
        &self,
        name: &str,
        location: &Location,
        key_file: Option<&Path>,
    ) -> Result<StoreInfo> {
        check_name(name).hint("choose a short name such as `usb`")?;
        let branch = self.branch()?;
        if branch.remotes()?.iter().any(|remote| remote.name == name) {
            refuse!("{name} is the name of a git remote"; "choose another name");
        }
        self.check_outside(location)?;
        let known = named_stores(&*branch)?.into_iter().find(|store| store.name == name);
        let is_free =
            self.write(|txn| Ok(known.as_ref().is_none_or(|known| txn.notes().is_dead(known.id))))?;
        let kept = known.as_ref().filter(|_| !is_free).and_then(|it| it.own_key_file.as_deref());
        let own_key_file = key_file.or(kept);
        let is_host =
            |it: &Remote| it.key_file.is_some() && it.contains(location.to_string().as_bytes());
        if own_key_file.is_none()
            && let Some(Remote { name: remote, .. }) = branch.remotes()?.into_iter().find(is_host)
        {
            refuse!("{location} is in the encrypted remote {remote}, whose host would get plain text";
                "choose another place, or add --key FILE");
        }
        let key_setting = own_key_file.map(setting_for).transpose()?;
        let unwritten = key_file.filter(|path| is_free && path.symlink_metadata().is_err());
        let load = || {
            key_file_for(&*branch, location, own_key_file)?.as_deref().map(Secret::load).transpose()
        };
        let mut secret = if unwritten.is_some() { None } else { load()? };
        let mut open = || -> Result<Option<Holder>> {
            let opening = if is_free { Opening::CreateIfMissing } else { Opening::Existing };
            let place = self.site().open_store(location, opening, &self.access(&*branch))?;
            if let Some(path) = unwritten {
                // The key is on disk before the store depends on it, and only if it will.
                if !Holder::is_at(&*place)? {
                    Secret::random()?.save(path)?;
                }
                secret = load().context("a store is there already")?;
            }
            if is_free {
                let id = ReplicaId(self.site().random()?);
                Holder::open_or_label(place, name, id, secret.as_ref()).map(Some)
            } else {
                Holder::open(place, name, secret.as_ref())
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
        self.mark_as_used(&holder);
        self.write(|txn| {
            if key_setting.is_some() || known.as_ref().is_some_and(|it| it.own_key_file.is_some()) {
                let key = format!("{STORE_SECTION}.{name}.key");
                txn.branch().set_setting(&key, key_setting.unwrap_or_default())?;
            }
            txn.branch()
                .set_setting(&format!("{STORE_SECTION}.{name}.location"), &location.to_string())?;
            txn.branch()
                .set_setting(&format!("{STORE_SECTION}.{name}.id"), &holder.id.to_string())?;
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

    /// Keeps another folder's prune or purge from taking files there. A store that is read-only
    /// from here can still be used, and one that cannot erase needs no mark.
    pub fn mark_as_used(&self, store: &Holder) {
        if !store.can_erase() || self.has_marked(store.id) {
            return;
        }
        let mark = || match self.read(|snapshot| mark_for(snapshot, store.id))? {
            Some(replica) => store.mark_as_used_by(replica),
            None => Ok(()),
        };
        match mark() {
            Ok(()) => self.note_marked(store.id),
            Err(error) => (self.host().progress)
                .detail(&format!("cannot tell {} of this folder: {error:#}", store.name)),
        }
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
            let sizes = sizes_of_versions(snapshot)?;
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
                let has_key =
                    |name: &str| remotes.iter().any(|it| it.name == name && it.key_file.is_some());
                let encrypted = match own {
                    Some(own) => {
                        own.own_key_file.is_some()
                            || own.location.strip_prefix(LFS_PREFIX).is_some_and(has_key)
                    }
                    None => kind == StoreKind::Remote && has_key(&name),
                };
                let held = notes.large_contents_on(id);
                StoreInfo {
                    location: own.map(|own| &*own.location).or(logged).map(str::to_owned),
                    configured: id == snapshot.id()
                        || own.is_some()
                        || remotes.iter().any(|remote| remote.name == name),
                    encrypted,
                    dead: notes.is_dead(id),
                    files: held.len(),
                    bytes: total_size(held.iter().filter_map(|it| sizes.get(it).copied())),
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
            let mut notes = NewNotes::new();
            if !txn.notes().is_dead(id) {
                notes.insert(key::dead(id), "true".into());
            }
            txn.append_notes(notes, &format!("write off {name}")).map(|()| id)
        })
    }
}
