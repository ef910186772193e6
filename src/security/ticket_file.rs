//! The ticket store on disk. docs/security.md gives the format, which later versions must read.

use std::fs::{self, OpenOptions};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::PathBuf;
use std::time::Duration;

use serde_json::{Value as Json, json};

use super::tickets::now;
use crate::error::{Code, Error, Result, fail};
use crate::{sys, text};

/// A server may send any number of tickets; they must not push out the other servers'.
pub const PER_SERVER: usize = 8;

const FORMAT: &str = "libtaps tickets";
const VERSION: u64 = 1;
const MAX_SIZE: usize = 16 * 1024 * 1024;
/// A session holds the peer's chain. One that is larger than this is not worth storing.
const MAX_SESSION: usize = 32 * 1024;

struct Entry {
    key: String,
    /// In seconds since 1970.
    expires: u64,
    session: String,
}

/// Every change reads and replaces the whole file, so that processes can share it. There is no lock:
/// two that change it at once may lose a session, or offer the same one.
pub struct TicketFile {
    path: PathBuf,
    capacity: usize,
    lifetime: Duration,
}

impl TicketFile {
    pub fn new(path: PathBuf, capacity: usize, lifetime: Duration) -> Self {
        Self { path, capacity, lifetime }
    }

    pub fn put(&self, key: &str, session: &[u8]) {
        let Some(mut entries) = self.load().filter(|_| session.len() <= MAX_SESSION) else {
            return;
        };
        let own: Vec<_> = (0..entries.len()).filter(|&place| entries[place].key == key).collect();
        if own.len() >= PER_SERVER {
            entries.remove(own[0]);
        }
        entries.push(Entry {
            key: key.to_owned(),
            expires: now() + self.lifetime.as_secs(),
            session: text::hex(session),
        });
        let mut room = MAX_SIZE;
        let fits = |entry: &&Entry| {
            room.checked_sub(entry.session.len() + 256).inspect(|&left| room = left).is_some()
        };
        let kept = entries.iter().rev().take(self.capacity).take_while(fits).count();
        self.save(&entries[entries.len() - kept..]);
    }

    pub fn take(&self, key: &str) -> Option<Vec<u8>> {
        let mut entries = self.load()?;
        let entry = entries.remove(entries.iter().rposition(|entry| entry.key == key)?);
        self.save(&entries);
        text::from_hex(&entry.session)
    }

    pub fn forget(&self, key: &str) {
        let Some(mut entries) = self.load() else { return };
        if entries.extract_if(.., |entry| entry.key == key).count() > 0 {
            self.save(&entries);
        }
    }

    /// `None` if the file must be left alone.
    fn load(&self) -> Option<Vec<Entry>> {
        match self.read() {
            Ok(entries) => Some(entries),
            Err(error) => {
                log::warn!("ignoring the ticket store {}: {error}", self.path.display());
                (error.code != Code::Unable).then(Vec::new)
            }
        }
    }

    fn read(&self) -> Result<Vec<Entry>> {
        let file = match fs::metadata(&self.path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
            file => file?,
        };
        if !file.is_file() || file.uid() != sys::user_id() {
            fail!(Unable, "it is not a regular file of this user's");
        }
        let bytes = text::read_bytes(&self.path, MAX_SIZE)
            .map_err(|error| error.with_code(Code::Unable))?;
        let start = format!("{{\"format\":\"{FORMAT}");
        if memchr::memmem::find(&bytes, FORMAT.as_bytes()).is_none()
            && !start.as_bytes().starts_with(&bytes)
        {
            fail!(Unable, "it holds something else");
        }
        let json: Json = serde_json::from_slice(&bytes).unwrap_or_default();
        if let Some(version) = json["version"]
            .as_u64()
            .filter(|&version| json["format"] == FORMAT && version > VERSION)
        {
            fail!(Unable, "it has version {version}, from a later libtaps");
        }
        if file.mode() & 0o077 != 0 {
            fail!(Security, "other users have access to it");
        }
        let entry = |json: &Json| {
            let text = |name| json.get(name)?.as_str().map(str::to_owned);
            Some(Entry {
                key: text("key")?,
                expires: json["expires"].as_u64()?,
                session: text("session")?,
            })
        };
        let sessions = json["sessions"]
            .as_array()
            .filter(|_| json["format"] == FORMAT && json["version"] == VERSION);
        let entries: Option<Vec<_>> =
            sessions.and_then(|sessions| sessions.iter().map(entry).collect());
        let mut entries = entries.ok_or(Error::new(Code::Io, "it is damaged"))?;
        entries.retain(|entry| entry.expires > now());
        Ok(entries)
    }

    fn save(&self, entries: &[Entry]) {
        let entry = |entry: &Entry| json!({"key": entry.key, "expires": entry.expires, "session": entry.session});
        let json = json!({"format": FORMAT, "version": VERSION, "sessions": entries.iter().map(entry).collect::<Json>()});
        let mut temporary = self.path.clone().into_os_string();
        temporary.push(format!(".{:016x}", fastrand::u64(..)));
        let saved =
            OpenOptions::new().write(true).create_new(true).mode(0o600).open(&temporary).and_then(
                |mut file| {
                    let renamed = file
                        .write_all(json.to_string().as_bytes())
                        .and_then(|()| fs::rename(&temporary, &self.path));
                    renamed.inspect_err(|_| drop(fs::remove_file(&temporary)))
                },
            );
        if let Err(error) = saved {
            log::warn!("cannot write the ticket store {}: {error}", self.path.display());
        }
    }
}
