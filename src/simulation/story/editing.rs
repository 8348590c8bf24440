//! Carries out a user's edits. One that the file system refuses does nothing, as for a real user.

use super::folder::{
    COMMON, File, Folder, Kind, Text, behind_stub, is_within, join, large_content, name,
};
use super::ignoring::is_ignore_file;
use super::script::{Content, Edit, Pick, Spot};
use super::world::FileOperation::{self, Create, MakeDir, Overwrite, RemoveAll, Rename};
use super::world::{MOUNT_POINT, World};

const SCRATCH: &str = "scratch";

pub fn choose<T>(pick: Pick, choices: impl IntoIterator<Item = T>) -> Option<T> {
    let mut choices = Vec::from_iter(choices);
    Some(choices.swap_remove(pick.checked_rem(choices.len())?))
}

/// A replica's one removable disk.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Disk {
    #[default]
    None,
    Plugged,
    Unplugged,
}

pub struct Editor<'a> {
    pub world: &'a mut dyn World,
    pub replica: usize,
    /// As it was before the edit.
    pub folder: &'a Folder,
    pub disk: Disk,
    /// Each move that was made, from and to.
    pub moves: Vec<(String, String)>,
}

fn text_of(content: Content, old: Option<&File>) -> (String, Kind) {
    let text = match content {
        Content::Link(number) => return (format!("nowhere{number}"), Kind::Symlink),
        Content::Small(number) => format!("text{number}\n-\n-\n"),
        Content::Large(size) => large_content(size),
        Content::Common => COMMON.into(),
        Content::Empty => String::new(),
        Content::OneLine { number, is_first } => {
            let old = old.map(File::text).filter(|text| text.starts_with("text"));
            let (first, rest) =
                old.and_then(|text| text.split_once('\n')).unwrap_or(("text", "-\n-\n"));
            if is_first {
                format!("text{number}\n{rest}")
            } else {
                format!("{first}\n-\n{number}\n")
            }
        }
    };
    (text, Kind::Plain)
}

impl<'a> Editor<'a> {
    fn operate(&mut self, operation: FileOperation<'_>) -> Option<()> {
        self.world.operate(self.replica, operation).then_some(())
    }

    /// Nobody moves or removes a mount point, or writes to one while its disk is away.
    fn is_off_limits(&self, path: &str) -> bool {
        match self.disk {
            Disk::None => false,
            Disk::Plugged => path == MOUNT_POINT,
            Disk::Unplugged => is_within(path, MOUNT_POINT),
        }
    }

    fn file_where(
        &self,
        pick: Pick,
        keep: fn(&str, &File) -> bool,
    ) -> Option<(&'a Text, &'a File)> {
        let files = self.folder.files();
        choose(pick, files.filter(|(path, file)| keep(path, file) && !self.is_off_limits(path)))
    }

    fn file(&self, pick: Pick) -> Option<(&'a Text, &'a File)> {
        self.file_where(pick, |path, _| !is_ignore_file(path))
    }

    fn rules(&self, pick: Pick) -> Option<&'a Text> {
        Some(self.file_where(pick, |path, _| is_ignore_file(path))?.0)
    }

    fn dir(&self, pick: Pick) -> Option<&'a Text> {
        choose(pick, self.folder.dirs().filter(|path| !self.is_off_limits(path)))
    }

    fn item(&self, pick: Pick) -> Option<&'a Text> {
        let paths = self.folder.items.keys();
        choose(pick, paths.filter(|path| !is_ignore_file(path) && !self.is_off_limits(path)))
    }

    fn path_at(&self, spot: Spot, source: &str) -> Option<String> {
        let dir = choose(spot.dir, [""].into_iter().chain(self.folder.dirs().map(|dir| &**dir)))?;
        let path = join(dir, spot.name.unwrap_or(name(source)));
        let is_free = !self.is_off_limits(&path) && !self.folder.has_dir(&path);
        (is_free && !is_within(&path, source)).then_some(path)
    }

    fn write(&mut self, path: &str, text: &str, kind: Kind) -> Option<()> {
        match self.folder.file(path) {
            None => self.operate(Create(path, text, kind)),
            Some(old) if old.kind == Kind::Symlink || kind == Kind::Symlink => {
                self.save_by_rename(path, text, kind)
            }
            Some(old) => self.operate(Overwrite(path, text, old.kind)),
        }
    }

    fn save_by_rename(&mut self, path: &str, text: &str, kind: Kind) -> Option<()> {
        let scratch = format!("{path}.{SCRATCH}");
        self.operate(Create(&scratch, text, kind))?;
        self.operate(Rename(&scratch, path))
    }

    fn copy(&mut self, from: &str, spot: Spot) -> Option<String> {
        let to = self.path_at(spot, from)?;
        for (path, item) in self.folder.items.iter().filter(|(path, _)| is_within(path, from)) {
            let target = format!("{to}{}", &path[from.len()..]);
            match item {
                Some(file) => self.write(&target, file.text(), file.kind)?,
                None => self.operate(MakeDir(&target))?,
            }
        }
        Some(to)
    }

    fn rename(&mut self, from: &str, spot: Spot) -> Option<()> {
        let to = self.path_at(spot, from)?;
        self.operate(Rename(from, &to))?;
        self.moves.push((from.into(), to));
        Some(())
    }

    fn swap(&mut self, first: &str, second: &str) -> Option<()> {
        // A file under a mount point's name could never arrive where the disk is.
        let has_mount_point = [first, second].map(name).contains(&MOUNT_POINT);
        if has_mount_point || is_within(first, second) || is_within(second, first) {
            return None;
        }
        let scratch = format!("{first}.{SCRATCH}");
        self.operate(Rename(first, &scratch))?;
        if self.operate(Rename(second, first)).is_none() {
            return self.operate(Rename(&scratch, first));
        }
        self.moves.extend([(first.into(), second.into()), (second.into(), first.into())]);
        self.operate(Rename(&scratch, second))
    }

    pub fn perform(&mut self, edit: Edit) -> Option<()> {
        match edit {
            Edit::Create(spot, content) => {
                let (text, kind) = text_of(content, None);
                self.write(&self.path_at(spot, SCRATCH)?, &text, kind)
            }
            Edit::MakeDir(spot) => self.operate(MakeDir(&self.path_at(spot, SCRATCH)?)),
            Edit::Furnish(spot, name, content) => {
                let (dir, (text, kind)) = (self.path_at(spot, SCRATCH)?, text_of(content, None));
                self.operate(MakeDir(&dir))?;
                self.write(&join(&dir, name), &text, kind)
            }
            Edit::Modify(pick, content) => {
                let (path, old) = self.file(pick)?;
                let (text, kind) = text_of(content, Some(old));
                self.write(path, &text, kind)
            }
            Edit::SaveByRename(pick, content) => {
                let (path, old) = self.file(pick)?;
                let (text, kind) = text_of(content, Some(old));
                self.save_by_rename(
                    if old.is_stub() { behind_stub(path) } else { path },
                    &text,
                    kind,
                )
            }
            Edit::ToggleExecutable(pick) => {
                let (path, file) = self.file_where(pick, |_, file| file.kind != Kind::Symlink)?;
                let kind = if file.kind == Kind::Plain { Kind::Executable } else { Kind::Plain };
                self.operate(Overwrite(path, file.text(), kind))
            }
            Edit::CopyFile(pick, spot) => self.copy(self.file(pick)?.0, spot).map(drop),
            Edit::CopyDir(pick, spot) => self.copy(self.dir(pick)?, spot).map(drop),
            Edit::MoveFile(pick, spot) => self.rename(self.file(pick)?.0, spot),
            Edit::MoveDir(pick, spot) => self.rename(self.dir(pick)?, spot),
            Edit::CopyAndDelete(pick, spot) => {
                let from = self.item(pick)?;
                let to = self.copy(from, spot)?;
                self.moves.push((from.to_string(), to));
                self.operate(RemoveAll(from))
            }
            Edit::Swap(first, second) => self.swap(self.item(first)?, self.item(second)?),
            Edit::DeleteFile(pick) => self.operate(RemoveAll(self.file(pick)?.0)),
            Edit::DeleteDir(pick) => self.operate(RemoveAll(self.dir(pick)?)),
            Edit::PutBack(pick) => {
                let (path, stub) = self.file_where(pick, |_, file| file.is_stub())?;
                self.operate(Create(behind_stub(path), &stub.content, stub.true_kind()))
            }
            Edit::WriteRules { dir, file, patterns, number } => {
                let path = self.path_at(Spot { dir, name: Some(file) }, SCRATCH)?;
                self.write(&path, &format!("#{number}\n{patterns}\n"), Kind::Plain)
            }
            Edit::MoveRules(pick, spot) => self.rename(self.rules(pick)?, spot),
            Edit::DeleteRules(pick) => self.operate(RemoveAll(self.rules(pick)?)),
        }
    }
}
