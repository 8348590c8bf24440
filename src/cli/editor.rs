//! Has the user finish a merged text in the editor that git would use.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{fs, io};

use anyhow::{Context, Result};

use crate::branch::git::Git;
use crate::error::{Hint, refuse};
use crate::history::{Contest, Draft};
use crate::os;

pub struct Editor {
    /// For the shell.
    command: PathBuf,
    git_dir: PathBuf,
    is_json: bool,
    /// Each holds a text that is about to be committed.
    finished: Vec<PathBuf>,
    has_failed: bool,
}

impl Editor {
    pub fn of(root: &Path, is_json: bool) -> Result<Self> {
        let said = (Git::new(root).run(["var", "GIT_EDITOR"]))
            .context("no editor is set")
            .hint("name one in EDITOR, as in `EDITOR=nano annexlog resolve PATH --edit`")?;
        let (command, git_dir) = (os::path_of(said.trim_ascii()).into(), root.join(".git"));
        Ok(Self { command, git_dir, is_json, finished: Vec::new(), has_failed: false })
    }

    fn run(&self, file: &Path) -> io::Result<bool> {
        let mut script = self.command.clone().into_os_string();
        script.push(" \"$@\"");
        let out = if self.is_json { io::stderr().into() } else { Stdio::inherit() };
        let mut shell = Command::new("sh");
        Ok(shell.arg("-c").arg(script).arg("editor").arg(file).stdout(out).status()?.success())
    }

    /// What the user has typed is never removed before it is committed.
    pub fn edit(&mut self, contest: &Contest, draft: &Draft) -> Result<Vec<u8>> {
        let path = contest.path();
        if self.has_failed {
            refuse!("{path} was not opened, since the editor has failed"; "run the command again");
        }
        let dir = os::private_temporary_dir("annexlog-draft-", &self.git_dir)?;
        let file = dir.join(os::path_of(contest.name().as_bytes()));
        fs::write(&file, &draft.merged.bytes)?;
        self.has_failed = !self.run(&file).context("cannot start the editor")?;
        let text = os::if_found(fs::read(&file))?.unwrap_or_default();
        let cause = match () {
            () if self.has_failed => "the editor ended with an error",
            () if text.is_empty() => "the text is empty",
            () if draft.markers.iter().any(|it| it.are_in(&text)) => "the text still has markers",
            () => {
                self.finished.push(dir);
                return Ok(text);
            }
        };
        if text.is_empty() || *text == *draft.merged.bytes {
            let _ = fs::remove_dir_all(dir);
            refuse!("{path} was not changed: {cause}"; "run the command again, and save a text with no <<<<<<< and >>>>>>> lines");
        }
        refuse!("{path} was not changed: {cause}";
            "your text is in {}; finish it, move it over the file, delete the copy and commit", os::shown(&file))
    }

    /// Removes the finished texts if they are committed, and else says where they are.
    pub fn end<T>(self, outcome: Result<T>) -> Result<T> {
        if outcome.is_ok() {
            self.finished.iter().for_each(|dir| drop(fs::remove_dir_all(dir)));
        }
        let dirs: Vec<String> = self.finished.iter().map(|dir| os::shown(dir)).collect();
        match outcome {
            Err(error) if !dirs.is_empty() => {
                Err(error.context(format!("what you have edited is kept in {}", dirs.join(", "))))
            }
            other => other,
        }
    }
}
