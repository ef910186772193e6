//! The file of a roster. It has no name until another listener may need to find it.
//!
//! Whoever uses one holds a shared lock on it. So a file that can be locked alone is left over, and is removed.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::ops::Deref;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError, Weak};

use super::roster::{self, Roster};
use crate::sys;
use crate::sys::shared_memory::{self, Words};

const PREFIX: &str = "libtaps-1-";
/// Each is lost only to another process that makes or removes the file at that moment.
const ATTEMPTS: usize = 8;

/// The threads of a process find each other also where there is no /dev/shm.
static PUBLISHED: Mutex<Vec<(PathBuf, Weak<RosterFile>)>> = Mutex::new(Vec::new());

pub struct RosterFile {
    roster: Roster,
    file: File,
    /// It goes after the file, whose lock would keep the name.
    name: Name,
}

struct Name {
    /// What tells the port from every other on the host.
    port: String,
    is_published: AtomicBool,
}

impl Deref for RosterFile {
    type Target = Roster;

    fn deref(&self) -> &Roster {
        &self.roster
    }
}

fn path_of(port: &str) -> PathBuf {
    Path::new(shared_memory::FOLDER).join(format!("{PREFIX}{}-{port}", sys::user_id()))
}

fn remove_if_unused(path: &Path) {
    // It may have lost its name, to a successor, since it was opened.
    if let Ok(file) = shared_memory::open(path)
        && file.try_lock().is_ok()
        && file.metadata().is_ok_and(|metadata| metadata.nlink() > 0)
    {
        // What cannot be removed is another user's.
        let _ = fs::remove_file(path);
    }
}

/// Those of programs that ended without freeing their contexts.
fn remove_leftovers() {
    let own = format!("{PREFIX}{}-", sys::user_id());
    for entry in fs::read_dir(shared_memory::FOLDER).into_iter().flatten().flatten() {
        if entry.file_name().to_string_lossy().starts_with(&own) {
            remove_if_unused(&entry.path());
        }
    }
}

impl RosterFile {
    fn map(file: File, secret: Option<[u8; 32]>, port: &str) -> io::Result<Arc<Self>> {
        let roster = Roster::new(Words::map(roster::WORDS, Some(&file))?, secret);
        let name = Name { port: port.into(), is_published: secret.is_none().into() };
        Ok(Arc::new(Self { roster, file, name }))
    }

    /// One that only the children of `fork` share, until it is published.
    pub fn create(port: &str) -> io::Result<Arc<Self>> {
        let prepare = |file: File| {
            file.set_len(8 * roster::WORDS as u64)?;
            shared_memory::reserve(&file, roster::FIRST_WORDS)?;
            file.lock_shared()?;
            Ok(file)
        };
        let file = shared_memory::create_in_folder()
            .and_then(prepare)
            .or_else(|_| shared_memory::create_anonymous().and_then(prepare))?;
        Self::map(file, Some(sys::random()?), port)
    }

    /// The one that is published for the port, if there is one.
    pub fn find(port: &str) -> io::Result<Option<Arc<Self>>> {
        let path = path_of(port);
        let published = PUBLISHED.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(own) =
            published.iter().filter(|(known, _)| *known == path).find_map(|(_, own)| own.upgrade())
        {
            return Ok(Some(own));
        }
        drop(published);
        remove_leftovers();
        let file = match shared_memory::open(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            file => file?,
        };
        let is_locked = file.try_lock_shared().is_ok();
        let metadata = file.metadata()?;
        if metadata.uid() != sys::user_id()
            || metadata.mode() & 0o077 != 0
            || metadata.len() != 8 * roster::WORDS as u64
        {
            return Err(io::Error::other(format!("{} is not this user's own", path.display())));
        }
        (is_locked && metadata.nlink() > 0).then(|| Self::map(file, None, port)).transpose()
    }

    /// The one that is published for the port, or else a new one that is.
    pub fn find_or_publish(port: &str) -> io::Result<Arc<Self>> {
        for _ in 0..ATTEMPTS {
            match Self::find(port) {
                Ok(Some(found)) => return Ok(found),
                Ok(None) => {}
                Err(error) => {
                    warn_unshared(&error);
                    break;
                }
            }
            let new = Self::create(port)?;
            new.make_room()?;
            match new.link() {
                Err(error) if error.kind() == ErrorKind::AlreadyExists => {}
                linked => return Ok(new.note_published(linked)),
            }
        }
        let new = Self::create(port)?;
        new.make_room()?;
        Ok(new.note_published(Ok(())))
    }

    /// Before there is a second member, or a claim.
    pub fn make_room(&self) -> io::Result<()> {
        shared_memory::reserve(&self.file, roster::WORDS)
    }

    pub fn publish(self: &Arc<Self>) {
        if !self.name.is_published.load(Ordering::Relaxed) {
            remove_leftovers();
            self.clone().note_published(self.link());
        }
    }

    fn link(&self) -> io::Result<()> {
        let path = path_of(&self.name.port);
        let is_own = || {
            fs::metadata(&path)
                .is_ok_and(|named| self.file.metadata().is_ok_and(|own| own.ino() == named.ino()))
        };
        // Another child of the same parent may have been first.
        shared_memory::link(&self.file, &path)
            .or_else(|error| if is_own() { Ok(()) } else { Err(error) })
    }

    fn note_published(self: Arc<Self>, linked: io::Result<()>) -> Arc<Self> {
        linked.unwrap_or_else(|error| warn_unshared(&error));
        self.name.is_published.store(true, Ordering::Relaxed);
        let mut published = PUBLISHED.lock().unwrap_or_else(PoisonError::into_inner);
        published.retain(|(_, other)| other.strong_count() > 0);
        published.push((path_of(&self.name.port), Arc::downgrade(&self)));
        self
    }
}

fn warn_unshared(error: &io::Error) {
    log::warn!(
        "listeners in other processes may take this port's peers, as {} cannot be used: {error}",
        shared_memory::FOLDER
    );
}

impl Drop for Name {
    fn drop(&mut self) {
        if *self.is_published.get_mut() {
            remove_if_unused(&path_of(&self.port));
        }
    }
}
