//! The connectivity checks (RFC 8445), which go on as keep-alives and as consent (RFC 7675).

use std::collections::{HashSet, VecDeque};
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use is::stun::{StunMessage, StunPacket};
use is::{
    Candidate, CandidateKind, IceAgent, IceAgentEvent, IceConnectionState, IceCreds, Protocol,
    Sha1HmacProvider,
};

use super::signal::{END, Signal};
use crate::error::{Result, fail};
use crate::properties::{Id, PropertySet};
use crate::{sys, text};

const PACE: Duration = Duration::from_millis(20);
const MAX_CANDIDATES: usize = 64;
/// The addresses that a peer can add by sending checks from them, or by naming them in its answers.
const MAX_DISCOVERED: usize = 256;

#[derive(Debug)]
struct Hmac;

impl Sha1HmacProvider for Hmac {
    fn sha1_hmac(&self, key: &[u8], parts: &[&[u8]]) -> [u8; 20] {
        use aws_lc_rs::hmac::{HMAC_SHA1_FOR_LEGACY_USE_ONLY, Key, sign};
        let tag = sign(&Key::new(HMAC_SHA1_FOR_LEGACY_USE_ONLY, key), &parts.concat());
        std::array::from_fn(|i| tag.as_ref()[i])
    }
}

pub struct Checks {
    pub agent: IceAgent,
    /// Lines that the application has yet to get.
    pub signals: VecDeque<String>,
    pub local: Vec<Candidate>,
    pub remote: Vec<Candidate>,
    /// The peer's ice-ufrag and ice-pwd.
    credentials: [Option<String>; 2],
    /// Whether this end is the client of the handshake. A role conflict changes only who nominates.
    pub role: Option<bool>,
    /// The addresses from which the peer has proved itself.
    pub proven: HashSet<SocketAddr>,
    /// The local address and the remote one.
    pub pair: Option<(SocketAddr, SocketAddr)>,
    pub is_complete: bool,
    pub is_lost: bool,
    due: Option<Instant>,
}

impl Checks {
    pub fn new(properties: &PropertySet) -> Result<Self> {
        let own = IceCreds {
            ufrag: text::hex(&sys::random::<8>()?),
            pass: text::hex(&sys::random::<16>()?),
        };
        let signals = [format!("ice-ufrag:{}", own.ufrag), format!("ice-pwd:{}", own.pass)].into();
        let mut agent = IceAgent::with_hmac(own, &Hmac);
        agent.set_control_tie_breaker(u64::from_ne_bytes(sys::random()?));
        agent.set_timing_advance(PACE);
        let role = (!properties.is(Id::IceRole, "auto"))
            .then(|| properties.is(Id::IceRole, "controlling"));
        let (local, remote, credentials, proven) = Default::default();
        Ok(Self {
            agent,
            signals,
            local,
            remote,
            credentials,
            role,
            proven,
            pair: None,
            is_complete: false,
            is_lost: false,
            due: None,
        })
    }

    pub fn offer(&mut self, candidate: Candidate) {
        if let Some(added) = self.agent.add_local_candidate(candidate) {
            self.signals.push_back(added.to_sdp_string());
            self.local.push(added.clone());
            self.due = None;
        }
    }

    pub fn withdraw(&mut self, is_gone: impl Fn(&Candidate) -> bool) {
        self.local
            .extract_if(.., |candidate| is_gone(candidate))
            .for_each(|candidate| _ = self.agent.invalidate_candidate(&candidate));
    }

    pub fn complete(&mut self) {
        if !std::mem::replace(&mut self.is_complete, true) {
            self.signals.push_back(END.into());
        }
    }

    pub fn has_credentials(&self) -> bool {
        self.agent.remote_credentials().is_some()
    }

    pub fn peers(&self) -> Vec<IpAddr> {
        self.remote.iter().map(|candidate| candidate.addr().ip()).collect()
    }

    /// Takes all of them or none.
    pub fn add(&mut self, signals: Vec<Signal>) -> Result<()> {
        let (mut credentials, mut new) = (self.credentials.clone(), Vec::new());
        for signal in signals {
            let (known, value) =
                match signal {
                    Signal::Fragment(value) if value == self.agent.local_credentials().ufrag => {
                        fail!(BadArgument, "these lines are this flow's own, not its peer's")
                    }
                    Signal::Fragment(value) => (&mut credentials[0], value),
                    Signal::Password(value) => (&mut credentials[1], value),
                    Signal::Candidate(candidate) => {
                        new.extend(Some(*candidate).filter(|new| {
                            self.remote.iter().all(|known| known.addr() != new.addr())
                        }));
                        continue;
                    }
                    Signal::End => continue,
                };
            if *known.get_or_insert_with(|| value.clone()) != value {
                fail!(
                    Unable,
                    "the peer's credentials have changed; an ICE restart needs a new flow"
                );
            }
        }
        if self.remote.len() + new.len() > MAX_CANDIDATES {
            fail!(Unable, "the peer has more than the limit of {MAX_CANDIDATES} candidates");
        }
        (self.credentials, self.due) = (credentials, None);
        if let ([Some(ufrag), Some(pass)], false) =
            (self.credentials.clone(), self.has_credentials())
        {
            // Both ends compare the same two random names.
            let is_controlling =
                *self.role.get_or_insert(self.agent.local_credentials().ufrag > ufrag);
            self.agent.set_controlling(is_controlling);
            self.agent.set_remote_credentials(IceCreds { ufrag, pass });
            // A pair's priority depends on the role.
            self.agent.recreate_candidate_pairs();
        }
        new.iter().for_each(|candidate| self.agent.add_remote_candidate(candidate.clone()));
        self.remote.extend(new);
        Ok(())
    }

    pub fn remove(&mut self, signals: Vec<Signal>) {
        for signal in signals {
            if let Signal::Candidate(gone) = signal {
                self.remote
                    .extract_if(.., |known| known.addr() == gone.addr())
                    .for_each(|known| _ = self.agent.invalidate_candidate(&known));
            }
        }
        self.due = None;
    }

    /// Returns whether it was a check, and so is no data.
    pub fn receive(
        &mut self,
        datagram: &[u8],
        source: SocketAddr,
        destination: SocketAddr,
        now: Instant,
    ) -> bool {
        // Data may look like STUN, but cannot have its integrity.
        let is_stun =
            datagram.len() >= 20 && datagram[0] < 4 && datagram[4..8] == [0x21, 0x12, 0xa4, 0x42];
        let Some(message) = is_stun.then(|| StunMessage::parse(datagram).ok()).flatten() else {
            return false;
        };
        let has_room = self.proven.len() < MAX_DISCOVERED || self.proven.contains(&source);
        if has_room
            && self.agent.local_candidates().count() < MAX_DISCOVERED
            && self.agent.handle_packet(
                now,
                StunPacket { proto: Protocol::Udp, source, destination, message },
            )
        {
            self.proven.insert(source);
        }
        true
    }

    /// Returns whether the pair has changed, and when to come back.
    pub fn poll(&mut self, now: Instant) -> (bool, Option<Instant>) {
        if self.has_credentials() && self.due.is_none_or(|due| due <= now) {
            self.agent.handle_timeout(now);
        }
        let before = self.pair;
        while let Some(event) = self.agent.poll_event() {
            match event {
                IceAgentEvent::NominatedSend { source, destination, .. } => {
                    self.pair = Some((source, destination))
                }
                // The peer may be late to get our lines, so the checks start over.
                IceAgentEvent::IceConnectionStateChange(IceConnectionState::Disconnected)
                    if self.pair.is_none() =>
                {
                    self.agent.recreate_candidate_pairs()
                }
                IceAgentEvent::IceConnectionStateChange(IceConnectionState::Disconnected) => {
                    self.is_lost = true
                }
                _ => {}
            }
        }
        self.due = self.agent.poll_timeout();
        (self.pair != before, self.due)
    }

    pub fn is_relayed(&self) -> bool {
        let is_relay = |all: &[Candidate], address| {
            all.iter().any(|c| c.addr() == address && c.kind() == CandidateKind::Relayed)
        };
        self.pair.is_some_and(|(local, remote)| {
            is_relay(&self.local, local) || is_relay(&self.remote, remote)
        })
    }
}
