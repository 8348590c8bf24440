//! A folder as its user sees it.

use std::collections::BTreeMap;
use std::fmt;
use std::rc::Rc;

/// The `large-files` setting of every story.
pub const LARGE_FROM: usize = 200;

/// Users write this, and empty files, in many places. Each other content is written once.
pub const COMMON: &str = "common\n";

pub type Text = Rc<str>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Plain,
    Executable,
    Symlink,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct File {
    /// For a stub, that of the file which it stands for.
    pub content: Text,
    pub kind: Kind,
    /// The text of a stub.
    pub stub: Option<Text>,
}

/// Each size has one content, so the size in a stub says what it stands for.
pub fn large_content(size: usize) -> String {
    let mut text = format!("large {size}\n");
    text.push_str(&"#".repeat(size - text.len()));
    text
}

pub fn is_large(content: &str) -> bool {
    content.len() >= LARGE_FROM
}

/// A content in a few words.
pub fn label(content: &str) -> String {
    format!("`{}`", content.trim_end_matches(['#', '\n']).replace('\n', " "))
}

impl File {
    fn of(text: &str, kind: Kind) -> Self {
        let stub = text.strip_prefix("annexlog stub");
        match stub.and_then(|stub| stub.lines().find_map(|line| line.strip_prefix("size "))) {
            Some(size) => {
                let content = large_content(size.parse().unwrap()).into();
                Self { content, kind, stub: Some(text.into()) }
            }
            None => Self { content: text.into(), kind, stub: None },
        }
    }

    pub fn is_stub(&self) -> bool {
        self.stub.is_some()
    }

    /// What is on disk.
    pub fn text(&self) -> &str {
        self.stub.as_ref().unwrap_or(&self.content)
    }

    /// The kind of the file itself, or of the one that the stub stands for.
    pub fn true_kind(&self) -> Kind {
        match &self.stub {
            Some(stub) if stub.contains("executable true") => Kind::Executable,
            Some(_) => Kind::Plain,
            None => self.kind,
        }
    }
}

impl fmt::Debug for File {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let stub = if self.is_stub() { "stub of " } else { "" };
        let kind = match self.kind {
            Kind::Plain => "",
            Kind::Executable => "executable ",
            Kind::Symlink => "link to ",
        };
        write!(f, "{stub}{kind}{}", label(&self.content))
    }
}

/// The top directory is `""`, and is not listed.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Folder {
    /// `None` for a directory.
    pub items: BTreeMap<Text, Option<File>>,
    /// It holds temporary files, which are not among the items.
    pub has_litter: bool,
    /// The path that the folder is limited to, as `status` would say.
    pub only: Option<String>,
}

impl fmt::Debug for Folder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let describe = |(path, item): (&Text, &Option<File>)| match item {
            Some(file) => format!("{path}={file:?}"),
            None => format!("{path}/"),
        };
        let only = self.only.as_ref().map(|only| format!(" only {only}")).unwrap_or_default();
        write!(f, "[{}]{only}", self.items.iter().map(describe).collect::<Vec<_>>().join(", "))
    }
}

impl Folder {
    pub fn add_dir(&mut self, path: &str) {
        self.items.insert(path.into(), None);
    }

    pub fn add_file(&mut self, path: &str, bytes: &[u8], kind: Kind) {
        if name(path).starts_with(".annexlog-") {
            self.has_litter = true;
        } else {
            self.items.insert(path.into(), Some(File::of(&String::from_utf8_lossy(bytes), kind)));
        }
    }

    pub fn files(&self) -> impl Iterator<Item = (&Text, &File)> {
        self.items.iter().filter_map(|(path, item)| Some((path, item.as_ref()?)))
    }

    pub fn dirs(&self) -> impl Iterator<Item = &Text> {
        self.items.iter().filter(|(_, item)| item.is_none()).map(|(path, _)| path)
    }

    pub fn file(&self, path: &str) -> Option<&File> {
        self.items.get(path)?.as_ref()
    }

    pub fn has_dir(&self, path: &str) -> bool {
        self.items.get(path) == Some(&None)
    }

    /// How many files and stubs show this content.
    pub fn count(&self, content: &str) -> usize {
        self.files().filter(|(_, file)| *file.content == *content).count()
    }

    pub fn without_modes(&self) -> Self {
        let mut plain = self.clone();
        let files = plain.items.values_mut().flatten();
        files.filter(|file| file.kind == Kind::Executable).for_each(|file| file.kind = Kind::Plain);
        plain
    }

    /// The same with each stub's file in its place.
    pub fn filled(&self) -> Self {
        let mut filled = self.clone();
        for (path, file) in self.files().filter(|(_, file)| file.is_stub()) {
            filled.items.remove(path);
            let file = File { kind: file.true_kind(), stub: None, ..file.clone() };
            filled.items.entry(behind_stub(path).into()).or_insert(Some(file));
        }
        filled
    }
}

pub fn parent(path: &str) -> &str {
    path.rsplit_once('/').map_or("", |(parent, _)| parent)
}

pub fn name(path: &str) -> &str {
    path.rsplit_once('/').map_or(path, |(_, name)| name)
}

pub fn join(dir: &str, name: &str) -> String {
    if dir.is_empty() { name.into() } else { format!("{dir}/{name}") }
}

pub fn is_within(path: &str, top: &str) -> bool {
    path.strip_prefix(top).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

/// The path that a stub at this one stands for.
pub fn behind_stub(path: &str) -> &str {
    path.trim_end_matches('~').strip_suffix(".annexlog").unwrap_or(path)
}

pub fn is_conflict_copy(path: &str) -> bool {
    name(path).contains(".conflict.")
}

/// The last name, without all that annexlog appends to names.
pub fn stem(path: &str) -> &str {
    let name = name(path);
    let end = name.char_indices().skip(1).find(|(_, c)| matches!(c, '.' | '~'));
    end.map_or(name, |(end, _)| &name[..end])
}
