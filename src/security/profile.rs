//! Security properties and credentials, made ready once for all the flows that share them.

use std::cell::OnceCell;
use std::fs::{File, OpenOptions};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use super::identity::Credentials;
use super::sessions::Sessions;
use super::tickets::Tickets;
use super::trust::Verifier;
use super::{anchors, boring, failure, rustls, settings, sha256};
use crate::error::{Error, Result};
use crate::properties::{Id, PropertySet};
use crate::text;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Client,
    /// With whether to ask for a client certificate, and whether to insist.
    Server {
        asks: bool,
        insists: bool,
    },
}

#[derive(Debug)]
pub struct KeyLog(File);

impl KeyLog {
    fn open(path: &str) -> Result<Arc<Self>> {
        let file = OpenOptions::new().append(true).create(true).mode(0o600).open(path);
        file.map(|file| Arc::new(Self(file)))
            .map_err(|error| failure(format!("keyLogFile: {path}: {}", Error::from(error))))
    }

    pub fn write(&self, line: &str) {
        if let Err(error) = (&self.0).write_all(format!("{line}\n").as_bytes()) {
            log::warn!("cannot write the key log: {error}");
        }
    }
}

pub struct Profile {
    pub(super) key: String,
    /// Only its security parameters count; the rest are those of whichever flow came first.
    pub properties: Rc<PropertySet>,
    pub credentials: Credentials,
    pub role: Role,
    pub verifier: Arc<Verifier>,
    pub sessions: Arc<Sessions>,
    pub tickets: Arc<Tickets>,
    pub key_log: Option<Arc<KeyLog>>,
    pub for_rustls: OnceCell<rustls::Config>,
    pub for_boring: boring::Contexts,
}

/// Whether the application has said which peers to trust.
pub fn judges(properties: &PropertySet, credentials: &Credentials) -> bool {
    properties.text(Id::TrustAnchors).is_some()
        || !properties.list(Id::PinnedServerCertificate).is_empty()
        || credentials.asks_trust
}

pub fn role(properties: &PropertySet, credentials: &Credentials, is_server: bool) -> Role {
    let judges = judges(properties, credentials);
    match properties
        .text(Id::ClientAuthentication)
        .filter(|_| properties.is_set(Id::ClientAuthentication))
    {
        _ if !is_server => Role::Client,
        Some(level) => Role::Server { asks: level != "none", insists: level == "required" },
        None => Role::Server { asks: judges, insists: judges },
    }
}

impl Profile {
    /// The pre-shared key and its name.
    pub fn shared_key(&self) -> Option<(Vec<u8>, &str)> {
        let key = text::from_hex(self.properties.list(Id::PreSharedKey).first()?)?;
        Some((key, self.properties.text(Id::PreSharedKeyIdentity)?))
    }

    pub(super) fn new(
        anchors: &mut anchors::Parsed,
        key: String,
        properties: &Rc<PropertySet>,
        credentials: &Credentials,
        role: Role,
    ) -> Result<Self> {
        let has_key =
            match (properties.list(Id::PreSharedKey), properties.text(Id::PreSharedKeyIdentity)) {
                ([], None) => false,
                ([_], Some(_)) => true,
                _ => return Err(failure("give one preSharedKey, and its preSharedKeyIdentity")),
            };
        if role != Role::Client && !has_key {
            credentials.check_can_serve()?;
        }
        let is_judged = judges(properties, credentials);
        match role {
            _ if has_key && (is_judged || matches!(role, Role::Server { asks: true, .. })) => {
                return Err(failure(
                    "with a preSharedKey there are no certificates to trust, pin or ask for",
                ));
            }
            Role::Server { asks: true, .. } if !is_judged && properties.flag(Id::Verification) => {
                return Err(failure(
                    "to verify clients, a listener needs trustAnchors, a pin or a trust callback",
                ));
            }
            _ => {}
        }
        let verifies = !has_key && !matches!(role, Role::Server { asks: false, .. });
        let verifier = Verifier::new(anchors, properties, verifies, role == Role::Client)?;
        let lifetime =
            Duration::from_secs(properties.number(Id::CachedSessionLifetimeSeconds).unwrap_or(1));
        // A stored session may only be offered by a client that trusts, and is, the same.
        let mut scope = vec![
            verifier.digest(),
            sha256(format!("{:?}", properties.list(Id::PreSharedKey)).as_bytes()),
        ];
        scope.extend(credentials.identities.iter().map(|identity| sha256(&identity.chain()[0])));
        // A ticket stands for a client that passed the checks of its day. Under others it must not resume.
        let audience = match role {
            Role::Server { asks: true, insists } => {
                format!(" {insists} {} {}", credentials.asks_trust, text::hex(&verifier.digest()))
            }
            _ => String::new(),
        };
        Ok(Self {
            key,
            properties: properties.clone(),
            credentials: credentials.clone(),
            role,
            verifier: Arc::new(verifier),
            sessions: Arc::new(Sessions::new(properties, lifetime, sha256(scope.as_flattened()))),
            tickets: Arc::new(Tickets::new(properties.list(Id::TicketKeys), lifetime, audience)?),
            key_log: properties.text(Id::KeyLogFile).map(KeyLog::open).transpose()?,
            for_rustls: OnceCell::new(),
            for_boring: Default::default(),
        })
    }

    /// BoringSSL stands in for rustls for old cipher suites, and where a client must store sessions,
    /// renegotiate, or pause for an identity.
    pub fn needs_boring_for_tls(&self) -> bool {
        let client_needs_it = self.properties.text(Id::TicketStore).is_some()
            || self.properties.flag(Id::AllowRenegotiation)
            || self.credentials.asks_identity;
        self.role == Role::Client && client_needs_it
            || settings::lists_legacy_suite(&self.properties)
    }
}
