//! One step of replay: the entries of one timestamp, fused and applied in the fixed order.

use std::collections::BTreeMap;

use super::stepper::{Part, Stepper};
use super::tree::{Dir, Key, Tree, Undo};
use crate::model::Timestamp;

/// Applies the entries of one timestamp, which must come in the same order on every replica.
pub fn apply_step(tree: &mut Tree, time: Timestamp, parts: &[Part<'_>]) -> Vec<Undo> {
    let mut step = Stepper { tree, time, moving: BTreeMap::new(), undo: Vec::new() };
    let records = || parts.iter().flat_map(|part| part.records.iter().map(move |r| (part, r)));
    step.place_dirs(records());
    step.copy_files(records());
    step.create_files(records());
    step.modify_files(records());
    step.delete_files(records());
    step.delete_dirs(records());
    step.claim_names();
    step.tidy();
    step.undo
}

impl Stepper<'_> {
    /// Wherever this step changed something: drops implied directories that are now empty, and
    /// gives a name that a file and a directory share to the directory.
    fn tidy(&mut self) {
        let mut dirs = Vec::new();
        let mut shared: Vec<Key> = Vec::new();
        for change in &self.undo {
            let (parent, name) = match change {
                Undo::Slot((dir, name), _) => (*dir, name),
                Undo::Dir(id, old) => {
                    dirs.push(*id);
                    if let Some(Dir::Node(old)) = old {
                        dirs.push(old.parent);
                    }
                    let Some(node) = self.tree.node(*id) else { continue };
                    (node.parent, &node.name)
                }
            };
            if dirs.last() != Some(&parent) {
                dirs.push(parent);
            }
            if self.tree.child(parent, name).is_some() && self.tree.slot(parent, name).is_some() {
                shared.push((parent, name.clone()));
            }
        }
        for dir in dirs {
            self.prune_implied(dir);
        }
        for key in shared {
            if self.tree.child(key.0, &key.1).is_some() {
                self.edit_slot(key, |slot| slot.show(None));
            }
        }
    }
}
