//! Trust anchors and revocation lists: where they are, when they have changed, and reading them.

use std::collections::HashSet;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use rustls::pki_types::{CertificateDer, TrustAnchor};

use super::der::{Element, SEQUENCE};
use super::libcrypto::{RevocationLists, TrustStore};
use super::pem::{self, Chain, Pem};
use super::{failure, sha256};
use crate::error::{Error, Result};
use crate::expiring::ExpiringMap;
use crate::{sys, text};

const PARSED_KEPT: usize = 16;
/// How often the files inside a folder are looked at.
const FOLDER_RECHECK: Duration = Duration::from_secs(1);

/// Where distributions keep their roots. The first bundle that exists counts, and every folder.
const BUNDLES: [&str; 7] = [
    "/etc/ssl/certs/ca-certificates.crt",
    "/etc/pki/ca-trust/extracted/pem/tls-ca-bundle.pem",
    "/etc/pki/tls/certs/ca-bundle.crt",
    "/etc/ssl/ca-bundle.pem",
    "/etc/pki/tls/cacert.pem",
    "/etc/ssl/cert.pem",
    "/opt/etc/ssl/certs/ca-certificates.crt",
];
const FOLDERS: [&str; 3] = ["/etc/ssl/certs", "/etc/pki/tls/certs", "/etc/security/certificates"];

/// Object identifiers of extendedKeyUsage.
const SERVER_AUTH: &[u8] = &[0x2b, 6, 1, 5, 5, 7, 3, 1];
const CLIENT_AUTH: &[u8] = &[0x2b, 6, 1, 5, 5, 7, 3, 2];
const ANY_USAGE: &[u8] = &[0x55, 0x1d, 0x25, 0];
const REJECTED_USAGES: u8 = 0xa0;

#[derive(Default)]
pub struct Roots {
    pub anchors: Vec<TrustAnchor<'static>>,
    certificates: Chain,
    /// Sorted.
    pub fingerprints: Vec<[u8; 32]>,
    /// Those that are marked as not to be trusted.
    pub rejected: Vec<[u8; 32]>,
    store: OnceLock<Option<TrustStore>>,
}

/// Whether the settings of a "TRUSTED CERTIFICATE" have a list under `tag`, and `usage` in that.
fn lists_usage(settings: &[u8], tag: u8, usage: &[u8]) -> Option<bool> {
    let list = Element::first(settings)?.children().find(|list| list.tag == tag)?;
    Some(list.children().any(|id| id.contents == usage || id.contents == ANY_USAGE))
}

impl Roots {
    /// Each of `entries` is a certificate, which OpenSSL's settings for it may follow.
    fn new(entries: &[CertificateDer<'_>], are_for_servers: bool) -> Self {
        let usage = if are_for_servers { SERVER_AUTH } else { CLIENT_AUTH };
        let mut roots = Self::default();
        for (certificate, settings) in entries.iter().map(|entry| pem::split_settings(entry)) {
            if lists_usage(settings, REJECTED_USAGES, usage) == Some(true) {
                roots.rejected.push(sha256(certificate));
            } else if lists_usage(settings, SEQUENCE, usage) != Some(false) {
                roots.certificates.push(certificate.to_vec().into());
            }
        }
        if !roots.rejected.is_empty() {
            roots.certificates.retain(|certificate| !roots.rejected.contains(&sha256(certificate)));
        }
        for certificate in &roots.certificates {
            roots.fingerprints.push(sha256(certificate));
            let anchor = webpki::anchor_from_trusted_cert(certificate);
            roots.anchors.extend(anchor.map(|anchor| anchor.to_owned()));
        }
        roots.fingerprints.sort_unstable();
        roots
    }

    /// Parsed only for a chain that needs it.
    pub fn for_libcrypto(&self) -> Option<&TrustStore> {
        self.store.get_or_init(|| TrustStore::new(&self.certificates)).as_ref()
    }
}

pub struct Parsed {
    /// By stamp, and by whether they are for servers.
    roots: Vec<((String, bool), Arc<Roots>)>,
    /// By a folder's own stamp, that of its files.
    folders: ExpiringMap<String, String>,
}

impl Default for Parsed {
    fn default() -> Self {
        Self { roots: Vec::new(), folders: ExpiringMap::new(PARSED_KEPT) }
    }
}

fn system_paths() -> Vec<PathBuf> {
    let mut paths: Vec<PathBuf> =
        sys::environment("SSL_CERT_FILE").into_iter().map(Into::into).collect();
    let folders = sys::environment("SSL_CERT_DIR").unwrap_or_default();
    paths.extend(folders.split(':').filter(|folder| !folder.is_empty()).map(PathBuf::from));
    if paths.is_empty() {
        paths.extend(BUNDLES.iter().map(PathBuf::from).find(|bundle| bundle.exists()));
        paths.extend(FOLDERS.map(PathBuf::from));
    }
    paths
}

fn entries_of(folder: &Path) -> std::io::Result<Vec<PathBuf>> {
    fs::read_dir(folder)?.map(|entry| Ok(entry?.path())).collect()
}

fn files_in(folder: &Path) -> Result<Vec<PathBuf>> {
    let mut files = entries_of(folder)
        .map_err(|error| failure(format!("{}: {}", folder.display(), Error::from(error))))?;
    files.retain(|file| file.is_file());
    Ok(files)
}

fn read_anchors(path: &Path) -> Result<Chain> {
    if !path.is_dir() {
        return Pem::from_file(path)?.certificate_entries();
    }
    let read = |file: &PathBuf| {
        let entries = Pem::from_file(file).and_then(|pem| pem.certificate_entries());
        entries.inspect_err(|error| log::info!("skipping {error}")).ok()
    };
    Ok(files_in(path)?.iter().filter_map(read).flatten().collect())
}

/// One bad file or block must not take the rest of the system's roots with it.
fn read_system_roots() -> Chain {
    let (mut entries, mut seen) = (Chain::new(), HashSet::new());
    for path in system_paths() {
        for file in entries_of(&path).unwrap_or_else(|_| vec![path.clone()]) {
            // A folder has several links to each file.
            let is_new = |facts: fs::Metadata| {
                (facts.is_file() || file == path) && seen.insert((facts.dev(), facts.ino()))
            };
            if fs::metadata(&file).is_ok_and(is_new) {
                entries
                    .extend(Pem::from_file(&file).iter().flat_map(Pem::sound_certificate_entries));
            }
        }
    }
    entries.sort_unstable_by(|a, b| a.cmp(b));
    entries.dedup();
    entries
}

/// A file holds PEM blocks, or one list as DER. A folder may hold other files too.
pub fn read_revocation_lists(path: &Path) -> Result<RevocationLists> {
    let mut lists = RevocationLists::default();
    let is_folder = path.is_dir();
    for file in if is_folder { files_in(path)? } else { vec![path.to_owned()] } {
        let fault = |cause: &dyn std::fmt::Display| failure(format!("{}: {cause}", file.display()));
        let bytes = text::read_bytes(&file, pem::MAX_SIZE).map_err(|error| fault(&error))?;
        let is_der = matches!(bytes[..], [SEQUENCE, 0x81..=0x84, ..]);
        let is_whole = if is_der {
            lists.add(&bytes) || is_folder && file.extension().is_none_or(|kind| kind != "crl")
        } else {
            Pem::from_bytes(&file, &bytes).revocation_lists()?.iter().all(|list| lists.add(list))
        };
        if !is_whole {
            return Err(fault(&"a revocation list is cut short or damaged"));
        }
    }
    if lists.is_empty() {
        return Err(failure(format!("{}: there is no revocation list in it", path.display())));
    }
    Ok(lists)
}

fn stamp_of(file: &fs::Metadata) -> String {
    format!("{} {} {} {} {};", file.dev(), file.ino(), file.size(), file.ctime(), file.ctime_nsec())
}

impl Parsed {
    /// Changes when the file, or the list of a folder's files, does, and soon after one of those files.
    pub(super) fn stamp(&mut self, path: &Path) -> String {
        let file = fs::metadata(path).ok();
        let own = format!("{} {}", path.display(), file.as_ref().map(stamp_of).unwrap_or_default());
        if !file.is_some_and(|file| file.is_dir()) {
            return own;
        }
        let (folders, now) = (&mut self.folders, Instant::now());
        if let Some(known) = folders.get(&own, now) {
            return known.clone();
        }
        let files = fs::read_dir(path).into_iter().flatten().flatten();
        let stamps: String =
            files.flat_map(|file| fs::metadata(file.path())).map(|file| stamp_of(&file)).collect();
        let whole = format!("{own}{}", text::hex(&sha256(stamps.as_bytes())));
        folders.insert(own, whole.clone(), now + FOLDER_RECHECK);
        whole
    }

    /// Of `trustAnchors`, or else of the system's roots.
    pub(super) fn stamp_of_roots(&mut self, path: Option<&str>) -> String {
        let paths = path.map_or_else(system_paths, |path| vec![path.into()]);
        paths.iter().map(|path| self.stamp(path)).collect()
    }

    pub(super) fn roots(
        &mut self,
        path: Option<&str>,
        are_for_servers: bool,
    ) -> Result<Arc<Roots>> {
        let key = (format!("{} {}", path.is_some(), self.stamp_of_roots(path)), are_for_servers);
        let parsed = &mut self.roots;
        if let Some((_, roots)) = parsed.iter().find(|(known, _)| *known == key) {
            return Ok(roots.clone());
        }
        let entries = match path {
            Some(path) => {
                read_anchors(path.as_ref()).map_err(|error| error.during("trustAnchors"))?
            }
            None => read_system_roots(),
        };
        let roots = Arc::new(Roots::new(&entries, are_for_servers));
        let origin = path.unwrap_or("the system");
        log::debug!("loaded {} trust anchors from {origin}", roots.anchors.len());
        if path.is_some() && roots.anchors.is_empty() {
            let cause = if roots.certificates.len() < entries.len() {
                "its certificates are marked as not trusted for this purpose"
            } else {
                "there is no usable certificate in it"
            };
            return Err(failure(format!("trustAnchors: {origin}: {cause}")));
        }
        parsed.drain(..parsed.len().saturating_sub(PARSED_KEPT - 1));
        parsed.push((key, roots.clone()));
        Ok(roots)
    }
}
