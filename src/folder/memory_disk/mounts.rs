//! Other devices, mounted inside the folder. The folder's own is device 0.

use std::io::{self, ErrorKind};

use super::{MemoryDisk, State, is_within};
use crate::model::Mode;
use crate::os::Kind;

impl MemoryDisk {
    /// Where the device is plugged in, if it is.
    pub fn mount_point(&self, device: u64) -> Option<String> {
        let state = self.lock();
        let top = state.nodes.values().find(|node| node.stat.device == device);
        top.filter(|_| device != 0).map(|node| node.path.clone())
    }

    /// Covers a directory with the device, which is blank the first time. Mounts do not nest.
    pub fn plug_in(&self, device: u64, path: &str) -> io::Result<()> {
        let is_in_use = device == 0 || self.mount_point(device).is_some();
        let (mut state, key) = (self.lock(), self.key(path));
        let dir = state.nodes.get(&*key).filter(|node| node.stat.kind == Kind::Directory);
        let path = dir.ok_or(ErrorKind::NotFound)?.path.clone();
        let would_nest =
            state.nodes.iter().any(|(other, node)| is_within(other, &key) && node.stat.device != 0);
        if is_in_use || would_nest || path.is_empty() {
            return Err(ErrorKind::ResourceBusy.into());
        }
        if !state.hidden.contains_key(&device) {
            let top = self.new_node(&mut state, device, Kind::Directory, Mode::File);
            state.hidden.insert(device, vec![top]);
        }
        self.swap_with_hidden(&mut state, device, &path);
        Ok(())
    }

    /// The directory that the device has covered shows again.
    pub fn unplug(&self, device: u64) -> io::Result<()> {
        let path = self.mount_point(device).ok_or(ErrorKind::NotFound)?;
        self.swap_with_hidden(&mut self.lock(), device, &path);
        Ok(())
    }

    fn swap_with_hidden(&self, state: &mut State, device: u64, path: &str) {
        let (top, depth) = (self.key(path), path.split('/').count());
        let mut leaving = Vec::new();
        for (_, mut node) in state.nodes.extract_if(.., |key, _| is_within(key, &top)) {
            node.path = node.path.split('/').skip(depth).flat_map(|name| ["/", name]).collect();
            leaving.push(node);
        }
        for mut node in state.hidden.insert(device, leaving).unwrap_or_default() {
            node.path.insert_str(0, path);
            state.nodes.insert(self.key(&node.path).into(), node);
        }
    }
}
