//! Secures the handshakes of one racing flow or one listener.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::{Rc, Weak};
use std::time::{Duration, Instant};

use rustls::pki_types::ServerName;

use super::identity::Credentials;
use super::profile::{Profile, Role, judges, role};
use super::question::{Question, Subject};
use super::{Protocol, Store, failure};
use crate::error::{Result, fail};
use crate::properties::endpoint::Host;
use crate::properties::{Id, Preference, PropertySet};
use crate::reactor::Waker;

/// What one listener may send, each second, to unproven addresses beyond their own allowance.
const GRACE_PER_SECOND: f64 = 128.0 * 1024.0;

const RECHECK: Duration = Duration::from_secs(1);

pub struct Agent {
    pub(super) store: Rc<Store>,
    profile: RefCell<Rc<Profile>>,
    /// The name that a client verifies.
    pub(super) peer: Option<ServerName<'static>>,
    /// The flow whose callbacks get the questions.
    owner: Waker,
    unasked: RefCell<VecDeque<Weak<Question>>>,
    /// A client's questions, for as long as their handshakes last.
    asked: RefCell<Vec<Weak<Question>>>,
    /// The certificate that the trust callback refused in a resumed session.
    pub(super) refused: Cell<Option<[u8; 32]>>,
    checked_at: Cell<Instant>,
    grace: Cell<(f64, Instant)>,
}

fn check_fallback(profile: &Profile, properties: &PropertySet) -> Result<()> {
    if matches!(profile.role, Role::Server { insists: true, .. })
        && properties.security() != Preference::Require
    {
        fail!(
            Unable,
            "a listener cannot require client certificates and also serve peers in the clear"
        );
    }
    Ok(())
}

impl Agent {
    /// `host` is where a client connects to; a listener has none.
    pub fn new(
        store: &Rc<Store>,
        properties: &Rc<PropertySet>,
        credentials: &Credentials,
        host: Option<&Host>,
        owner: &Waker,
    ) -> Result<Rc<Self>> {
        credentials.check_whole()?;
        let named = properties.text(Id::ServerName).map(Host::parse).transpose()?;
        let peer = host.map(|host| match named.as_ref().unwrap_or(host) {
            Host::Literal(address) => Ok(ServerName::from(address.ip())),
            Host::Name(name) => ServerName::try_from(name.trim_end_matches('.').to_owned())
                .map_err(|_| {
                    failure(format!("no certificate can be for the name {name}; set serverName"))
                }),
        });
        let profile = store.profile(
            properties,
            credentials,
            role(properties, credentials, host.is_none()),
        )?;
        check_fallback(&profile, properties)?;
        if let Some(why) = Protocol::Tls.versions(properties, true).err().filter(|_| {
            profile.needs_boring_for_tls() && Protocol::Tls.versions(properties, false).is_ok()
        }) {
            fail!(Unable, "with an identity callback or a ticketStore, TLS {why}");
        }
        Ok(Rc::new(Self {
            store: store.clone(),
            profile: RefCell::new(profile),
            checked_at: Cell::new(Instant::now()),
            peer: peer.transpose()?,
            owner: owner.clone(),
            unasked: RefCell::default(),
            asked: RefCell::default(),
            refused: Cell::new(None),
            grace: Cell::new((GRACE_PER_SECOND, Instant::now())),
        }))
    }

    /// Applies to the handshakes that begin from now on.
    pub fn update(&self, properties: &Rc<PropertySet>, credentials: &Credentials) -> Result<()> {
        let old = self.profile.borrow().clone();
        // Taking away the last pin must not open the door to everyone.
        let role = match old.role {
            Role::Server { asks: true, .. }
                if judges(&old.properties, &old.credentials)
                    && !judges(properties, credentials) =>
            {
                fail!(
                    Security,
                    "to verify clients, a listener needs trustAnchors, a pin or a trust callback"
                )
            }
            Role::Server { asks: true, .. } => old.role,
            _ => role(properties, credentials, self.peer.is_none()),
        };
        let profile = self.store.profile(properties, credentials, role)?;
        if role != old.role {
            check_fallback(&profile, properties)?;
        }
        self.profile.replace(profile);
        Ok(())
    }

    /// The profile, brought up to date with the files that it was read from.
    pub(super) fn profile(&self) -> Rc<Profile> {
        if self.checked_at.get().elapsed() >= RECHECK {
            self.checked_at.set(Instant::now());
            let old = self.profile.borrow().clone();
            if let Err(error) = self.update(&old.properties, &old.credentials) {
                log::warn!("keeping the old security settings: {error}");
            }
        }
        self.profile.borrow().clone()
    }

    pub(super) fn ask(&self, subject: Subject, waiter: &Waker) -> Rc<Question> {
        let properties = self.profile.borrow().properties.clone();
        let question = Question::new(&self.store.questions, subject, &properties, waiter);
        if self.peer.is_some() {
            self.asked.borrow_mut().push(Rc::downgrade(&question));
        }
        self.unasked.borrow_mut().push_back(Rc::downgrade(&question));
        self.owner.wake();
        question
    }

    /// Whether a client's handshake has asked the application something, and is still going on.
    pub fn has_open_question(&self) -> bool {
        self.asked.borrow().iter().any(|question| question.strong_count() > 0)
    }

    pub fn next_question(&self) -> Option<(u64, Subject)> {
        let mut unasked = self.unasked.borrow_mut();
        let question =
            std::iter::from_fn(|| unasked.pop_front()).find_map(|question| question.upgrade())?;
        Some((question.id, question.subject.clone()))
    }

    /// Takes `bytes` from the listener's budget for unproven addresses, if it has them.
    pub fn spend_grace(&self, bytes: usize, now: Instant) -> bool {
        let (left, since) = self.grace.get();
        let left = (left + now.saturating_duration_since(since).as_secs_f64() * GRACE_PER_SECOND)
            .min(GRACE_PER_SECOND);
        let granted = left >= bytes as f64;
        self.grace.set((if granted { left - bytes as f64 } else { left }, now.max(since)));
        granted
    }
}
