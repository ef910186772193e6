//! An allocation on a TURN server (RFC 8656). No I/O and no clock.

use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use super::stun::{self, Attribute, Builder, Class, Key, Message, TransactionId};
use crate::error::Result;
use crate::text::quoted;

const FIRST_WAIT: Duration = Duration::from_millis(250);
const LONGEST_WAIT: Duration = Duration::from_secs(2);
const ALLOCATION_TIMEOUT: Duration = Duration::from_secs(4);
/// A permission lasts for 5 minutes.
const PERMISSION_RENEWAL: Duration = Duration::from_secs(240);
const FIRST_CHANNEL: u16 = 0x4000;
const MAX_CHANNELS: usize = 16;
/// A server that keeps asking for a new nonce gets this many tries.
const MAX_CHALLENGES: u8 = 3;
const UDP: [u8; 4] = [17, 0, 0, 0];
const IPV6: [u8; 4] = [2, 0, 0, 0];

const TRY_ALTERNATE: u16 = 300;
const UNAUTHENTICATED: u16 = 401;
const STALE_NONCE: u16 = 438;
const FAMILY_NOT_SUPPORTED: u16 = 440;

#[derive(Clone)]
pub struct Account {
    pub name: String,
    pub password: String,
}

#[derive(Clone, Copy, PartialEq)]
enum Purpose {
    Allocate,
    Refresh,
    Permit(IpAddr),
    /// The channel at this place.
    Bind(usize),
}

/// What has to be asked, and asked again before it expires.
struct Request {
    purpose: Purpose,
    due: Instant,
    /// Set while it waits for an answer: its id, since when, and how long until it is sent again.
    pending: Option<(TransactionId, Instant, Duration)>,
    challenges: u8,
    is_granted: bool,
}

pub enum Event<'a> {
    Data(SocketAddr, &'a [u8]),
    /// The server sends us to another.
    Redirect(SocketAddr),
    /// With what to say after the server's name.
    Failure(String),
}

pub struct Allocation {
    account: Account,
    is_over_stream: bool,
    /// The realm, the nonce and the key, once the server has asked for them.
    challenge: Option<(String, Vec<u8>, Key)>,
    /// The usual request is for an address of each family.
    wants_only_ipv6: bool,
    /// Empty until it is granted.
    pub relayed: Vec<SocketAddr>,
    /// Of all that the server has granted.
    shortest_lifetime: Duration,
    expires: Instant,
    requests: Vec<Request>,
    channels: Vec<SocketAddr>,
    pub output: Vec<Vec<u8>>,
}

impl Allocation {
    pub fn new(account: Account, is_over_stream: bool, now: Instant) -> Self {
        let mut allocation = Self {
            account,
            is_over_stream,
            challenge: None,
            wants_only_ipv6: false,
            relayed: Vec::new(),
            shortest_lifetime: Duration::MAX,
            expires: now + ALLOCATION_TIMEOUT,
            requests: Vec::new(),
            channels: Vec::new(),
            output: Vec::new(),
        };
        allocation.want(Purpose::Allocate, now);
        allocation
    }

    fn want(&mut self, purpose: Purpose, due: Instant) {
        if self.requests.iter().all(|request| request.purpose != purpose) {
            self.requests.push(Request {
                purpose,
                due,
                pending: None,
                challenges: 0,
                is_granted: false,
            });
        }
    }

    /// Lets these peers send to us, and no others.
    pub fn permit(&mut self, peers: &[IpAddr], now: Instant) {
        self.requests.retain(
            |request| !matches!(request.purpose, Purpose::Permit(ip) if !peers.contains(&ip)),
        );
        for &peer in peers {
            if self.relayed.iter().any(|own| own.is_ipv6() == peer.is_ipv6()) {
                self.want(Purpose::Permit(peer), now);
            }
        }
    }

    /// A channel cuts the relay's header from 36 bytes to 4.
    pub fn bind_channel(&mut self, peer: SocketAddr, now: Instant) {
        if !self.channels.contains(&peer) && self.channels.len() < MAX_CHANNELS {
            self.want(Purpose::Bind(self.channels.len()), now);
            self.channels.push(peer);
        }
    }

    fn sign(&self, request: Builder) -> Vec<u8> {
        let Some((realm, nonce, key)) = &self.challenge else { return request.finish() };
        let request = request.with(Attribute::Username, self.account.name.as_bytes());
        request.with(Attribute::Realm, realm.as_bytes()).with(Attribute::Nonce, nonce).signed(key)
    }

    fn encode(&self, purpose: Purpose, id: TransactionId) -> Vec<u8> {
        let request = |method| Builder::new(Class::Request, method, id);
        self.sign(match purpose {
            Purpose::Allocate => {
                let family = if self.wants_only_ipv6 {
                    Attribute::RequestedFamily
                } else {
                    Attribute::AdditionalFamily
                };
                request(stun::ALLOCATE)
                    .with(Attribute::RequestedTransport, &UDP)
                    .with(family, &IPV6)
            }
            Purpose::Refresh => request(stun::REFRESH),
            Purpose::Permit(ip) => request(stun::CREATE_PERMISSION)
                .with_address(Attribute::PeerAddress, (ip, 9).into()),
            Purpose::Bind(place) => {
                let [high, low] = (FIRST_CHANNEL + place as u16).to_be_bytes();
                request(stun::CHANNEL_BIND)
                    .with(Attribute::ChannelNumber, &[high, low, 0, 0])
                    .with_address(Attribute::PeerAddress, self.channels[place])
            }
        })
    }

    /// Gives the allocation back. If that is lost, it expires.
    pub fn farewell(&self) -> Option<Vec<u8>> {
        let request = Builder::new(Class::Request, stun::REFRESH, stun::new_id().ok()?);
        (!self.relayed.is_empty()).then(|| self.sign(request.with(Attribute::Lifetime, &[0; 4])))
    }

    /// Why it is over, if its time has run out.
    pub fn expiry(&self, now: Instant) -> Option<&'static str> {
        let cause =
            if self.relayed.is_empty() { "did not answer" } else { "has ended its relaying" };
        (self.expires <= now).then_some(cause)
    }

    /// Makes the requests that are due, and returns when to come back.
    pub fn poll(&mut self, now: Instant) -> Result<Instant> {
        for place in 0..self.requests.len() {
            let request = &mut self.requests[place];
            if request.due > now {
                continue;
            }
            let (id, since, wait) = match request.pending {
                Some((id, since, wait)) => (id, since, (2 * wait).min(LONGEST_WAIT)),
                None => (stun::new_id()?, now, FIRST_WAIT),
            };
            // A stream loses nothing, so a request goes once.
            request.due = if self.is_over_stream { self.expires } else { now + wait };
            request.pending = Some((id, since, wait));
            let purpose = request.purpose;
            self.output.push(self.encode(purpose, id));
        }
        Ok(self.requests.iter().map(|request| request.due).fold(self.expires, Instant::min))
    }

    /// The message that has the relay send `data` to `peer`.
    pub fn wrap(&self, data: &[u8], peer: SocketAddr) -> Vec<u8> {
        let place = self.channels.iter().position(|&known| known == peer);
        let is_bound = |&place: &usize| {
            self.requests.iter().any(|each| each.purpose == Purpose::Bind(place) && each.is_granted)
        };
        let Some(place) = place.filter(is_bound) else {
            let indication = Builder::new(Class::Indication, stun::SEND, fastrand::u128(..).into());
            return indication
                .with_address(Attribute::PeerAddress, peer)
                .with(Attribute::Data, data)
                .finish();
        };
        let header = [FIRST_CHANNEL + place as u16, data.len() as u16].map(u16::to_be_bytes);
        let mut message = [header.as_flattened(), data].concat();
        if self.is_over_stream {
            message.resize(message.len().next_multiple_of(4), 0);
        }
        message
    }

    /// Takes one message from the server.
    pub fn receive(
        &mut self,
        bytes: &[u8],
        mut report: impl FnMut(Event<'_>),
        now: Instant,
    ) -> Option<()> {
        let (&[a, b, c, d], rest) = bytes.split_first_chunk()?;
        if let Some(place) = u16::from_be_bytes([a, b]).checked_sub(FIRST_CHANNEL) {
            let data = rest.get(..u16::from_be_bytes([c, d]).into())?;
            report(Event::Data(*self.channels.get(usize::from(place))?, data));
            return Some(());
        }
        let message = Message::parse(bytes)?;
        if (message.class(), message.method()) == (Class::Indication, stun::DATA) {
            let peer = message.addresses(Attribute::PeerAddress).next()?;
            report(Event::Data(peer, message.get(Attribute::Data)?));
            return Some(());
        }
        let is_asked =
            |request: &Request| request.pending.is_some_and(|(id, ..)| id == message.id());
        let place = self.requests.iter().position(is_asked)?;
        match message.class() {
            Class::Success
                if self.challenge.as_ref().is_none_or(|(.., key)| message.is_signed_with(key)) =>
            {
                self.take_grant(place, &message, now)
            }
            Class::Error => self.take_refusal(place, &message, now).map(report),
            _ => None,
        }
    }

    fn take_grant(&mut self, place: usize, answer: &Message<'_>, now: Instant) -> Option<()> {
        let request = &mut self.requests[place];
        let (_, asked_at, _) = request.pending?;
        let is_for_lifetime = matches!(request.purpose, Purpose::Allocate | Purpose::Refresh);
        if is_for_lifetime {
            let lifetime = Duration::from_secs(answer.number(Attribute::Lifetime)?.into());
            self.shortest_lifetime = self.shortest_lifetime.min(lifetime);
            self.expires = asked_at + lifetime;
        }
        if request.purpose == Purpose::Allocate {
            self.relayed = answer.addresses(Attribute::RelayedAddress).take(2).collect();
            request.purpose = Purpose::Refresh;
        }
        // A server that is short with allocations may be so with the rest.
        let renewal = (self.shortest_lifetime / 2).clamp(FIRST_WAIT, PERMISSION_RENEWAL);
        (request.due, request.pending) = (now + renewal, None);
        (request.challenges, request.is_granted) = (0, true);
        Some(())
    }

    fn take_refusal(
        &mut self,
        place: usize,
        answer: &Message<'_>,
        now: Instant,
    ) -> Option<Event<'static>> {
        let (request, (code, reason)) = (&mut self.requests[place], answer.error()?);
        let is_first = request.purpose == Purpose::Allocate;
        (request.due, request.pending) = (now, None);
        request.challenges = request.challenges.saturating_add(1);
        let may_retry = request.challenges <= MAX_CHALLENGES
            && (code == STALE_NONCE || code == UNAUTHENTICATED && request.challenges == 1);
        let known_realm = self.challenge.as_ref().map(|(realm, ..)| realm.as_str());
        let realm = answer.text(Attribute::Realm).or(known_realm);
        if let Some((realm, nonce)) = realm.zip(answer.get(Attribute::Nonce)).filter(|_| may_retry)
            && realm.len() + nonce.len() <= 2 * 763
        {
            let key = stun::long_term_key(&self.account.name, &self.account.password, realm);
            self.challenge = Some((realm.into(), nonce.into(), key));
            return None;
        }
        let advice = match code {
            _ if !is_first && request.purpose != Purpose::Refresh => {
                log::debug!("a relay has refused a peer: {code} {}", quoted(&reason));
                (request.due, request.challenges) = (now + PERMISSION_RENEWAL, 0);
                return None;
            }
            TRY_ALTERNATE if is_first && answer.alternate_server().is_some() => {
                return answer.alternate_server().map(Event::Redirect);
            }
            FAMILY_NOT_SUPPORTED
                if is_first && !std::mem::replace(&mut self.wants_only_ipv6, true) =>
            {
                return None;
            }
            UNAUTHENTICATED => "; check ice.turnUsername and ice.turnPassword",
            _ => "",
        };
        Some(Event::Failure(format!("refused to relay: {code} {}{advice}", quoted(&reason))))
    }
}

/// The length of the first message on a stream, once its header is there (RFC 8656 section 12.5).
pub fn framed_length(bytes: &[u8]) -> Option<usize> {
    let &[kind, _, high, low] = bytes.first_chunk()?;
    let header = if kind < 0x40 { 20 } else { 4 };
    Some(header + usize::from(u16::from_be_bytes([high, low])).next_multiple_of(4))
}
