//! Keeps a context's policy in step with a folder: all of its files, or if one is bad, none.

use std::fs;
use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use super::Policy;
use super::file::File;
use super::neat;
use crate::error::{Code, Error, Result, fail};
use crate::properties::{MAX_SIZE, syntax};
use crate::sys::events::coarse_time;
use crate::{sys, text};

const SYSTEM: &str = "/etc/taps/policy.d";
/// In milliseconds.
const RECHECK: u64 = 1000;
const MAX_FILES: usize = 1024;
const MAX_DEPTH: usize = 4;

/// A file, and what changes when it does.
type Stamp = (PathBuf, [i64; 4]);

pub struct Folder {
    path: PathBuf,
    pub policy: Rc<Policy>,
    /// Why `policy` is not what the files now say.
    pub error: Option<Error>,
    stamps: Vec<Stamp>,
    checked_at: Option<u64>,
}

impl Folder {
    /// Nothing is read until `refresh`.
    pub fn usual() -> Self {
        Self::at(sys::environment("TAPS_POLICY_DIR").map_or(SYSTEM.into(), PathBuf::from))
    }

    pub fn at(path: PathBuf) -> Self {
        // The program may change its working folder.
        let path = std::path::absolute(&path).unwrap_or(path);
        Self { path, policy: Rc::default(), error: None, stamps: Vec::new(), checked_at: None }
    }

    /// For when a transport has been added, which a file may have named in vain.
    pub fn expire(&mut self) {
        self.checked_at = None;
    }

    /// Reads the files again if they have changed, looking at most once a second.
    pub fn refresh(&mut self, transports: &[&'static str]) {
        let now = coarse_time();
        if self.checked_at.is_none_or(|time| now >= time + RECHECK) {
            self.checked_at = Some(now);
            self.check(transports);
        }
    }

    #[cold]
    fn check(&mut self, transports: &[&'static str]) {
        let error = self.reload(transports).err();
        if let Some(error) = error
            .as_ref()
            .filter(|new| self.error.as_ref().is_none_or(|old| old.message != new.message))
        {
            log::error!("the policy stays as it was: {error}");
        }
        self.error = error;
    }

    fn reload(&mut self, transports: &[&'static str]) -> Result<()> {
        let mut stamps = Vec::new();
        if self.path != Path::new(SYSTEM) || self.path.exists() {
            list(&self.path, 0, &mut stamps)?;
        }
        if stamps != self.stamps {
            self.policy = Rc::new(read(&stamps, transports)?);
            self.stamps = stamps;
        }
        Ok(())
    }
}

fn extension(path: &Path) -> String {
    path.extension().unwrap_or_default().to_string_lossy().to_ascii_lowercase()
}

fn list(path: &Path, depth: usize, stamps: &mut Vec<Stamp>) -> Result<()> {
    let failed = |error| Error::from(error).with_code(Code::Io).during(path.display());
    let is_policy =
        depth == 0 || extension(path) == "json" || neat::Kind::of(&extension(path)).is_some();
    let file = match fs::metadata(path) {
        // Such as a dangling link that is no policy file.
        Err(error) if !is_policy && error.kind() == ErrorKind::NotFound => return Ok(()),
        result => result.map_err(failed)?,
    };
    if file.is_dir() && depth < MAX_DEPTH {
        let entries = fs::read_dir(path)
            .and_then(|entries| entries.map(|entry| Ok(entry?.file_name())).collect());
        let mut names: Vec<_> = entries.map_err(failed)?;
        names.retain(|name| !name.to_string_lossy().starts_with(['.', '#']));
        names.sort();
        names.iter().try_for_each(|name| list(&path.join(name), depth + 1, stamps))?;
    } else if is_policy && !file.is_dir() {
        // Opening a pipe would block the loop.
        if !file.is_file() {
            fail!(BadArgument, "{} is not a regular file", path.display());
        }
        if stamps.len() == MAX_FILES {
            fail!(
                BadArgument,
                "{}: there are more than the limit of {MAX_FILES} policy files",
                path.display()
            );
        }
        stamps.push((
            path.into(),
            [file.ino() as i64, file.size() as i64, file.ctime(), file.ctime_nsec()],
        ));
    }
    Ok(())
}

fn read(stamps: &[Stamp], transports: &[&'static str]) -> Result<Policy> {
    let (mut policy, mut texts) = (Policy::default(), Vec::new());
    for (path, _) in stamps {
        let within = |error: Error| error.during(path.display());
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        let text = syntax::normalise(&text::read_file(path, MAX_SIZE).map_err(within)?);
        match neat::Kind::of(&extension(path)) {
            Some(kind) => policy.neat.read(kind, &name, &text).map_err(within)?,
            None => texts.push((path, name, text)),
        }
    }
    for step in [File::read_profiles, File::read_rest] {
        for (path, name, text) in &texts {
            let read = File::new(name, text).and_then(|file| step(&file, &mut policy, transports));
            read.map_err(|error| error.during(path.display()))?;
        }
    }
    Ok(policy)
}
