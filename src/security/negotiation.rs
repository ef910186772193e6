//! The decisions of one handshake: whom to trust, whom to be, and which session to offer.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::task::Poll;
use std::time::{Duration, Instant};

use rustls::SignatureScheme;
use rustls::pki_types::{CertificateDer, ServerName};

use super::agent::Agent;
use super::identity::{self, Identity};
use super::profile::{Profile, Role};
use super::question::{Answer, Question, Subject};
use super::rejection::{Alert, Rejection};
use super::{Protocol, pem, settings, sha256};
use crate::error::{Code, Error, Result, fail};
use crate::properties::{Id, PropertySet};
use crate::reactor::Waker;
use crate::text;

pub struct Negotiation {
    pub agent: Rc<Agent>,
    pub(super) profile: Rc<Profile>,
    pub(super) protocol: Protocol,
    /// Where a client keeps its sessions; `None` if it keeps none.
    pub(super) session_key: Option<String>,
    pub(super) sessions_kept: Cell<usize>,
    /// Set from when a client offers a session until the server has taken or declined it.
    pub(super) suspects_session: Cell<bool>,
    /// The server has asked this client for a certificate.
    was_challenged: Cell<bool>,
    /// The handshake is done. What is asked of it now is for a renegotiation.
    is_concluded: Cell<bool>,
    pub has_early_data: bool,
    /// WebRTC peers insist on agreeing keys for media, also where there is none (RFC 8827 section 6.5).
    #[cfg(feature = "boringssl")]
    pub(super) offers_srtp: bool,
    /// On a server that would take it: the ClientHello announces early data.
    #[cfg(feature = "boringssl")]
    pub(super) offers_early_data: Cell<bool>,
    /// Whether the client has a cipher suite for an RSA key, and one for the others.
    key_types: Cell<(bool, bool)>,
    timeout: Option<Duration>,
    began: Cell<Option<Instant>>,
    waiter: RefCell<Waker>,
    /// About trust, and about identity.
    questions: [RefCell<Option<Rc<Question>>>; 2],
    is_trusted: Cell<bool>,
    /// The real cause, where the TLS stack would only say that a callback failed.
    pub(super) failure: RefCell<Option<Error>>,
}

impl Negotiation {
    /// `port` is the server's.
    pub fn new(
        agent: &Rc<Agent>,
        protocol: Protocol,
        properties: &PropertySet,
        port: u16,
        waiter: &Waker,
        offers_early_data: bool,
    ) -> Rc<Self> {
        let (wish, profile) = (properties.preference(Id::ZeroRttMsg), agent.profile());
        // Early data would leave before the trust callback could be asked.
        let has_early_data = if agent.peer.is_some() {
            offers_early_data && !profile.credentials.asks_trust
        } else {
            wish.wants()
        };

        let peer = agent.peer.as_ref().filter(|_| !properties.flag(Id::IsolateSession));
        // A flow with an identity callback has only sessions in which it showed no certificate.
        let anonymous = if profile.credentials.asks_identity { " anonymous" } else { "" };
        Rc::new(Self {
            suspects_session: Cell::new(false),
            was_challenged: Cell::new(false),
            is_concluded: Cell::new(false),
            agent: agent.clone(),
            profile,
            has_early_data,
            #[cfg(feature = "boringssl")]
            offers_srtp: properties.list(Id::Transport).iter().any(|name| name == "WebRTC"),
            #[cfg(feature = "boringssl")]
            offers_early_data: Cell::new(false),
            sessions_kept: Cell::new(0),
            key_types: Cell::new((true, true)),
            protocol,
            session_key: peer
                .map(|name| format!("{protocol:?} {} {port}{anonymous}", name.to_str())),
            timeout: properties.time(Id::HandshakeTimeout),
            began: Cell::new(None),
            waiter: RefCell::new(waiter.clone()),
            questions: Default::default(),
            is_trusted: Cell::new(false),
            failure: RefCell::new(None),
        })
    }

    pub fn is_server(&self) -> bool {
        self.profile.role != Role::Client
    }

    pub(super) fn peer(&self) -> Option<&ServerName<'static>> {
        self.agent.peer.as_ref()
    }

    pub fn may_show_certificate(&self) -> bool {
        let credentials = &self.profile.credentials;
        !self.is_server() && (credentials.asks_identity || !credentials.identities.is_empty())
    }

    /// Whether the server may refuse this client after the handshake seems done, in version 1.3.
    #[cfg(feature = "boringssl")]
    pub fn may_be_refused(&self) -> bool {
        self.was_challenged.get() || self.may_show_certificate()
    }

    #[cfg(feature = "boringssl")]
    pub fn has_ticket(&self) -> bool {
        self.sessions_kept.get() > 0
    }

    /// A session says who the client is. The callback may answer the next flow differently, and a
    /// resumption would not ask it.
    #[cfg(feature = "boringssl")]
    pub(super) fn may_keep_session(&self) -> bool {
        !(self.profile.credentials.asks_identity && self.was_challenged.get())
    }

    /// For the failure of a handshake. If the session that it offered may be the cause, the server's
    /// other sessions go too, and the error says that a new attempt is worthwhile.
    pub fn blame_session(&self, error: Error) -> Error {
        match &self.session_key {
            Some(key)
                if matches!(error.code, Code::Security | Code::Remote)
                    && self.suspects_session.take() =>
            {
                self.profile.sessions.forget(key);
                error.with(|error| error.is_stale_session = true)
            }
            _ => error,
        }
    }

    pub(super) fn owes_verdict(&self) -> bool {
        self.profile.credentials.asks_trust && !self.is_trusted.get()
    }

    pub fn take_failure(&self) -> Option<Error> {
        self.failure.take()
    }

    /// In version 1.2, a cipher suite also names the type of the server's key.
    pub(super) fn note_suites(&self, offered: impl Iterator<Item = u16>) {
        if self.profile.credentials.identities.len() < 2 {
            return;
        }
        let names: Vec<_> = offered.map(|suite| settings::suite_name(suite.into())).collect();
        let allowed = settings::chosen(&self.profile.properties, Id::Ciphersuite);
        let usable = || names.iter().filter(|name| allowed.contains(&name.as_str()));
        let has = |kind| usable().any(|name| settings::is_modern(name) || name.contains(kind));
        self.key_types.set((has("_RSA_"), has("_ECDSA_")));
    }

    pub fn set_waiter(&self, waiter: &Waker) {
        self.waiter.replace(waiter.clone());
        for question in &self.questions {
            question
                .borrow()
                .iter()
                .for_each(|question| drop(question.waiter.replace(waiter.clone())));
        }
    }

    /// Starts the clock, once the transport below is up.
    pub fn begin(&self, now: Instant) {
        self.began.set(self.began.get().or(Some(now)));
    }

    pub fn deadline(&self) -> Option<Instant> {
        Some(self.began.get()? + self.timeout?)
    }

    /// Whether the application has yet to answer.
    pub fn is_waiting(&self) -> bool {
        self.questions.iter().any(|slot| {
            slot.borrow().as_ref().is_some_and(|question| question.answer.borrow().is_none())
        })
    }

    pub fn check_deadline(&self, now: Instant) -> Result<()> {
        if self.deadline().is_none_or(|deadline| now < deadline) {
            return Ok(());
        }
        let whom =
            if self.is_waiting() { "from the application's callback" } else { "to the handshake" };
        let message =
            format!("no answer {whom} after {}", text::duration(self.timeout.unwrap_or_default()));
        // A certificate that nobody approved must not lead to a fallback in the clear.
        Err(Error::new(Code::TimedOut, message)
            .with(|error| error.is_certificate = self.is_waiting()))
    }

    /// Asks once, and returns the answer when there is one.
    fn answer(&self, slot: usize, subject: impl FnOnce() -> Subject) -> Poll<Answer> {
        let mut question = self.questions[slot].borrow_mut();
        let question =
            question.get_or_insert_with(|| self.agent.ask(subject(), &self.waiter.borrow()));
        question.answer.borrow().clone().map_or(Poll::Pending, Poll::Ready)
    }

    pub(super) fn judge(
        &self,
        chain: &[CertificateDer<'_>],
    ) -> Poll<std::result::Result<(), Rejection>> {
        let verify = || self.profile.verifier.verify(chain, self.peer());
        let verdict = if self.is_trusted.get() {
            Ok(())
        } else if chain.is_empty() {
            let is_excused = matches!(self.profile.role, Role::Server { insists: false, .. });
            if is_excused || self.profile.shared_key().is_some() { Ok(()) } else { verify() }
        } else if self.profile.credentials.asks_trust {
            let problem = || verify().err().map(|rejection| rejection.error.to_string());
            let subject = || Subject::Trust { chain: pem::encode(chain), problem: problem() };
            let answer = match self.agent.refused.get() {
                Some(refused) if refused == sha256(&chain[0]) => Answer::Trust(false),
                _ => std::task::ready!(self.answer(0, subject)),
            };
            match answer {
                Answer::Trust(true) => Ok(()),
                _ => {
                    Err(Rejection::new(Alert::Bad, "certificate was refused by the trust callback"))
                }
            }
        } else {
            verify()
        };
        self.is_trusted.set(verdict.is_ok());
        Poll::Ready(verdict)
    }

    /// Whether the peer is accepted. A resumed handshake skips the stack's own check, so every
    /// handshake ends here: today's anchors, pins and callback apply to the session's chain.
    pub(super) fn conclude(&self, chain: &[CertificateDer<'_>], is_resumed: bool) -> Result<bool> {
        let Poll::Ready(verdict) = self.judge(chain) else { return Ok(false) };
        self.is_concluded.set(true);
        // The server may have a new certificate by now, which only a full handshake shows.
        if verdict.is_err() && is_resumed && !self.is_server() {
            self.suspects_session.set(true);
            self.agent.refused.set(chain.first().map(|leaf| sha256(leaf)));
        }
        verdict.map(|()| true).map_err(|rejection| rejection.error)
    }

    /// `name` is what a client asked for; `schemes`, what the peer can verify.
    pub(super) fn identity(
        &self,
        name: Option<&str>,
        schemes: &[SignatureScheme],
    ) -> Poll<Result<Option<Arc<Identity>>>> {
        let credentials = &self.profile.credentials;
        self.was_challenged.set(!self.is_server());
        // Once the flow is up, no question reaches the application, but an earlier answer holds.
        let can_ask = !self.is_concluded.get() || self.questions[1].borrow().is_some();
        if credentials.asks_identity && can_ask {
            let server_name = || {
                name.map(str::to_owned)
                    .or(self.peer().map(|peer| peer.to_str().into()))
                    .unwrap_or_default()
            };
            if let Answer::Identity(Some(identity)) = std::task::ready!(
                self.answer(1, || Subject::Identity { server_name: server_name() })
            ) {
                return Poll::Ready(Ok(Some(identity)));
            }
        }
        Poll::Ready(self.own_identity(name, schemes))
    }

    fn own_identity(
        &self,
        name: Option<&str>,
        schemes: &[SignatureScheme],
    ) -> Result<Option<Arc<Identity>>> {
        let (allowed, (rsa, others)) =
            (settings::schemes(&self.profile.properties), self.key_types.get());
        let fits = |scheme: &&SignatureScheme| {
            allowed.contains(scheme) && if settings::is_rsa(**scheme) { rsa } else { others }
        };
        let schemes: Vec<_> = schemes.iter().filter(fits).copied().collect();
        let identity = identity::choose(&self.profile.credentials.identities, name, &schemes);
        if identity.is_none() && self.is_server() && self.profile.shared_key().is_none() {
            fail!(
                Security,
                "there is no identity for the name {}",
                text::quoted(name.unwrap_or_default())
            );
        }
        Ok(identity)
    }
}
