//! An association of dcsctp, on top of a channel of datagrams: UDP, DTLS, or the path of a rendezvous.

use std::collections::VecDeque;
use std::io::IoSlice;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::{Duration, Instant};

use dcsctp::api::{
    DcSctpSocket, ErrorKind, LifecycleId, Message, Options, PpId, SocketEvent, SocketState,
    SocketTime, StreamId,
};
use serde_json::Value as Json;

use super::stream_resets::{StreamEvent, StreamEvents};
use super::{Association, Figures, Input, LONGEST, packet, streams_wanted};
use crate::error::{Code, Error, Result, fail};
use crate::properties::{Id, PropertySet};
use crate::reactor::Waker;
use crate::security::Summary;
use crate::sys::{self, sctp::Envelope};
use crate::text;
use crate::transport::inbox::Inbox;
use crate::transport::udp::Follower;
use crate::transport::{Abandon, Channel, Half, Notice, SendOptions};

/// What fits the least MTU of IPv6; and the same, less the headers of DTLS and of a relay.
pub const PACKET: usize = 1232;
const INNER_PACKET: usize = 1160;
/// Those of a packet and of a DATA chunk.
const HEADERS: usize = 12 + 16;
pub const WINDOW: usize = 1024 * 1024;
const SEND_AHEAD: u64 = 256 * 1024;
const PACKETS_PER_PASS: usize = 128;
const HEARTBEAT: Duration = Duration::from_secs(30);
/// A peer is gone after this many heartbeat periods of silence.
const SILENT_PERIODS: u32 = 4;
const LEAST_RTO_MS: u32 = 400;
/// How long a client has to show up on another port, once its old one is refused.
const REBINDING: Duration = Duration::from_secs(2);
const COOKIES_KEPT: usize = 4;

pub enum Role {
    Client,
    /// With a follower, it finds a client that a NAT has given another port.
    Server(Option<Follower>),
    /// Both ends of WebRTC begin the association.
    Peer,
}

/// What an association is made with.
pub struct Plan {
    pub role: Role,
    /// Ours and the peer's.
    pub ports: [u16; 2],
    /// It runs directly on UDP.
    pub is_bare: bool,
    pub streams: u16,
    pub longest: usize,
}

impl Plan {
    pub fn new(role: Role, ports: [u16; 2], is_bare: bool, properties: &PropertySet) -> Self {
        Self { role, ports, is_bare, streams: streams_wanted(properties), longest: LONGEST }
    }
}

pub struct Tunnel {
    below: Box<dyn Channel>,
    engine: Box<dyn DcSctpSocket>,
    owner: Waker,
    /// Ours and the peer's.
    ports: [u16; 2],
    /// What one DATA chunk holds.
    fragment: usize,
    /// It sends its INIT once the channel below is up.
    owes_init: bool,
    began: Instant,
    heard_at: Instant,
    /// How long the peer may be silent.
    patience: Duration,
    handshake_timeout: Option<Duration>,
    /// On a server, those that it has sent. dcsctp would take any cookie, even a forged one.
    cookies: Option<VecDeque<Vec<u8>>>,
    /// On a server, until the association is up and has its tag (RFC 6951 section 5.4).
    follower: Option<Follower>,
    /// On a server: since when the client's port has been refused, with nothing heard.
    refused_at: Option<Instant>,
    /// On a client, that of its INIT.
    own_tag: Vec<u8>,
    outgoing: VecDeque<Vec<u8>>,
    /// Taken from dcsctp, which forgets its messages when the association ends.
    rescued: VecDeque<Message>,
    /// dcsctp announces a window that has opened only in answer to data, so this is shown to it again.
    last_data: Vec<u8>,
    read_since_update: usize,
    outstanding: u64,
    /// Set for WebRTC.
    events: Option<StreamEvents>,
    messages_taken: u64,
    has_moved: bool,
    is_up: bool,
    must_shut_down: bool,
    peer_has_ended: bool,
    failure: Option<Error>,
}

impl Tunnel {
    pub fn new(
        below: Box<dyn Channel>,
        Plan { role, ports, is_bare, streams, longest }: Plan,
        properties: &PropertySet,
        owner: &Waker,
    ) -> Result<Self> {
        // dcsctp draws its tags from this generator, which is predictable once it has been seen.
        fastrand::seed(u64::from_ne_bytes(sys::random()?));
        let is_server = matches!(role, Role::Server(_));
        let mtu = if is_bare { PACKET } else { INNER_PACKET };
        let heartbeat = properties.keep_alive().flatten().unwrap_or(HEARTBEAT);
        let options = Options {
            local_port: ports[0],
            remote_port: ports[1],
            announced_maximum_outgoing_streams: streams,
            mtu,
            max_message_size: longest,
            max_receiver_window_buffer_size: WINDOW,
            max_send_buffer_size: usize::MAX,
            per_stream_send_queue_limit: usize::MAX,
            rto_min: Duration::from_millis(LEAST_RTO_MS.into()),
            rto_max: Duration::from_secs(10),
            max_timer_backoff_duration: Some(Duration::from_secs(10)),
            heartbeat_interval: heartbeat,
            delayed_ack_max_timeout: Duration::from_millis(20),
            max_burst: 16,
            // Probing a closed window would count towards this.
            max_retransmissions: None,
            ..Options::default()
        };
        let (now, engine) = (Instant::now(), dcsctp::new_socket("", &options));
        Ok(Self {
            below,
            engine,
            owner: owner.clone(),
            ports,
            fragment: mtu - HEADERS,
            owes_init: !is_server,
            events: matches!(role, Role::Peer).then(StreamEvents::default),
            messages_taken: 0,
            has_moved: false,
            began: now,
            heard_at: now,
            patience: (heartbeat * SILENT_PERIODS).max(Duration::from_secs(2)),
            handshake_timeout: properties.time(Id::HandshakeTimeout),
            cookies: is_server.then(VecDeque::new),
            follower: if let Role::Server(follower) = role { follower } else { None },
            refused_at: None,
            own_tag: Vec::new(),
            outgoing: VecDeque::new(),
            rescued: VecDeque::new(),
            last_data: Vec::new(),
            read_since_update: 0,
            outstanding: 0,
            is_up: false,
            must_shut_down: false,
            peer_has_ended: false,
            failure: None,
        })
    }

    /// Below DTLS, a server learns the ports only from the INIT. Returns whether that is for ours.
    fn take_ports(&mut self, init: &[u8], now: Instant) -> bool {
        let [from, to] = packet::header(init).ports;
        if to != self.ports[0] {
            self.outgoing.extend(packet::refusal(init));
            self.failure.get_or_insert(Error::new(
                Code::Refused,
                format!("nothing listens on SCTP port {to}"),
            ));
        } else if std::mem::replace(&mut self.ports[1], from) != from {
            self.engine =
                dcsctp::new_socket("", &Options { remote_port: from, ..self.engine.options() });
            self.tick(now);
        }
        self.failure.is_none()
    }

    fn feed(&mut self, input: &[u8], now: Instant) {
        let has = |kind| packet::chunk(input, kind).is_some();
        if has(packet::INIT)
            && self.cookies.is_some()
            && !self.is_up
            && !self.take_ports(input, now)
        {
            return;
        }
        let echoed = packet::chunk(input, packet::COOKIE_ECHO);
        let is_ours = |cookies: &VecDeque<Vec<u8>>| {
            echoed.is_none_or(|echoed| cookies.iter().any(|cookie| cookie == echoed))
        };
        if !self.cookies.as_ref().is_none_or(is_ours) {
            return;
        }
        // These may yet prove to be stray, and repeating them must not open the window again and again.
        let may_end =
            [packet::ABORT, packet::SHUTDOWN_ACK, packet::SHUTDOWN_COMPLETE].into_iter().any(has);
        if may_end
            && self.rescued.iter().map(|message| Inbox::cost(&message.payload)).sum::<usize>()
                < WINDOW
        {
            self.rescued.extend(std::iter::from_fn(|| self.engine.get_next_message()));
        }
        if has(packet::DATA) && echoed.is_none() {
            input.clone_into(&mut self.last_data);
        }
        // dcsctp ignores an ABORT that answers its INIT.
        if has(packet::ABORT) && !self.is_up && input.get(4..8) == Some(&self.own_tag) {
            self.failure.get_or_insert(Error::new(Code::Refused, "connection refused"));
        }
        let was_open = self.engine.state() == SocketState::Connected;
        self.engine.handle_input(input);
        let is_closing = self.engine.state() == SocketState::ShuttingDown;
        self.peer_has_ended |= was_open && is_closing && has(packet::SHUTDOWN);
        (self.heard_at, self.refused_at) = (now, None);
        self.take_events();
        // dcsctp has just checked the tag of this COOKIE ECHO.
        if let Some(follower) = self.follower.take_if(|_| self.is_up) {
            follower.follow(packet::header(input).tag);
        }
    }

    fn take_events(&mut self) {
        if let Some(metrics) = self.engine.get_metrics() {
            self.outstanding = (metrics.unack_data_count * self.fragment) as u64;
        }
        while let Some(event) = self.engine.poll_event() {
            let waiting = self.rescued.len() + self.engine.messages_ready_count();
            let arrived = self.messages_taken + waiting as u64;
            let has_room = self.events.as_mut().is_none_or(|events| events.note(&event, arrived));
            let (code, cause) = match event {
                _ if !has_room => (Code::Io, "the peer has reset more streams than it has"),
                SocketEvent::SendPacket(output) => {
                    if let Some((cookies, cookie)) =
                        self.cookies.as_mut().zip(packet::cookie(&output))
                    {
                        cookies.truncate(COOKIES_KEPT - 1);
                        cookies.push_front(cookie.into());
                    }
                    if let Some(tag) =
                        packet::chunk(&output, packet::INIT).and_then(|init| init.get(..4))
                    {
                        self.own_tag = tag.into();
                    }
                    // While the socket is full, a peer could otherwise pile up answers.
                    self.outgoing.extend((self.outgoing.len() < WINDOW / PACKET).then_some(output));
                    continue;
                }
                SocketEvent::OnConnected() => {
                    self.is_up = true;
                    continue;
                }
                SocketEvent::OnClosed() if self.outstanding == 0 => {
                    self.peer_has_ended = true;
                    continue;
                }
                SocketEvent::OnClosed() => (Code::Remote, "the peer has closed the association"),
                SocketEvent::OnConnectionRestarted() => (Code::Remote, "the peer has restarted"),
                SocketEvent::OnAborted(ErrorKind::TooManyRetries, _) => {
                    (Code::TimedOut, "the peer did not answer")
                }
                SocketEvent::OnAborted(..) if !self.is_up => (Code::Refused, "connection refused"),
                SocketEvent::OnAborted(..) => (Code::Remote, "the peer reset the connection"),
                _ => continue,
            };
            self.failure.get_or_insert(Error::new(code, cause));
        }
    }

    /// When the peer counts as gone.
    fn give_up_at(&self) -> Option<Instant> {
        match (self.is_up, &self.cookies) {
            (true, _) => self.is_unfinished().then(|| self.heard_at + self.patience),
            (false, Some(_)) => self.handshake_timeout.map(|timeout| self.began + timeout),
            (false, None) => None,
        }
    }

    /// The peer's port is closed, or DTLS has ended.
    fn on_peer_gone(&mut self) -> Result<()> {
        if !self.peer_has_ended || self.outstanding > 0 {
            fail!(Remote, "the peer has gone");
        }
        self.abort();
        Ok(())
    }

    fn read_below(&mut self, now: Instant) -> Result<()> {
        let reactor = self.owner.reactor().clone();
        for _ in 0..PACKETS_PER_PASS {
            if !self.below.readable() {
                return Ok(());
            }
            let has_ended = reactor.with_scratch(|buffer| {
                let received = self.below.read(buffer, true)?;
                if !received.is_final {
                    self.feed(&buffer[..received.length], now);
                }
                Ok::<_, Error>(received.is_final)
            })?;
            if has_ended {
                return if self.is_unfinished() { self.on_peer_gone() } else { Ok(()) };
            }
        }
        self.owner.wake();
        Ok(())
    }

    /// Unless `receipt` is 0, an event tells when the message is settled.
    pub fn send_tracked(
        &mut self,
        data: &[u8],
        envelope: Envelope,
        abandon: Option<Abandon>,
        receipt: u64,
    ) -> Result<()> {
        // If dcsctp's own lifetime ends in the middle of a message, the peer is left waiting for the
        // rest, and delivers nothing after it.
        let retransmissions = abandon.map(|abandon| match abandon {
            Abandon::AfterMilliseconds(ms) => ms / LEAST_RTO_MS,
            Abandon::AfterRetransmissions(count) => count,
        });
        let options = dcsctp::api::SendOptions {
            unordered: envelope.is_unordered,
            max_retransmissions: retransmissions.map(|count| count.try_into().unwrap_or(u16::MAX)),
            lifecycle_id: LifecycleId::new(receipt),
            ..Default::default()
        };
        self.tick(Instant::now());
        let message = Message::new(StreamId(envelope.stream), PpId(envelope.protocol), data.into());
        let is_open = self.engine.state() == SocketState::Connected;
        if !is_open || self.engine.send(message, &options).is_err() {
            fail!(Remote, "the peer has closed the association");
        }
        self.take_events();
        Ok(())
    }

    /// All that was sent on it must be settled, as dcsctp drops the rest. Returns false if the peer cannot reset streams.
    pub fn reset_stream(&mut self, stream: u16) -> bool {
        self.engine.reset_streams(&[StreamId(stream)]).is_ok()
    }

    pub fn next_stream_event(&mut self) -> Option<StreamEvent> {
        self.events.as_mut()?.next(self.messages_taken)
    }

    fn tick(&mut self, now: Instant) {
        self.engine.advance_time(SocketTime::zero() + now.saturating_duration_since(self.began));
    }
}

impl Association for Tunnel {
    fn set_owner(&mut self, owner: &Waker) {
        self.below.set_owner(owner);
        self.owner = owner.clone();
    }

    fn drive(&mut self, now: Instant) -> Result<bool> {
        if !self.below.drive()? {
            self.began = now;
            return Ok(false);
        }
        self.tick(now);
        if std::mem::take(&mut self.owes_init) {
            self.engine.connect();
        }
        self.read_below(now)?;
        let notice = self.below.notice();
        self.has_moved |= matches!(notice, Some(Notice::PathChanged));
        // Nobody has the UDP port (RFC 6951 section 5.5).
        if matches!(&notice, Some(Notice::SoftError(error)) if error.code == Code::Refused)
            && !self.below.readable()
            && self.is_unfinished()
        {
            match self.is_up {
                false => {
                    let port = self.below.remote().map_or(0, |remote| remote.port());
                    fail!(Refused, "connection refused at UDP port {port} (sctp.udpPort)")
                }
                true if self.cookies.is_none() || self.peer_has_ended && self.outstanding == 0 => {
                    self.on_peer_gone()?
                }
                true => _ = self.refused_at.get_or_insert(now),
            }
        }
        if self.refused_at.is_some_and(|time| time + REBINDING <= now) {
            fail!(Remote, "the peer has gone");
        }
        self.commit()?;
        if self.give_up_at().is_some_and(|time| time <= now) {
            fail!(TimedOut, "the peer was silent for {}", text::duration(now - self.heard_at));
        }
        self.failure.clone().map_or(Ok(self.is_up), Err)
    }

    fn check_custody(&mut self) -> Result<()> {
        self.below.drive().map(drop)
    }

    fn deadline(&self) -> Option<Instant> {
        let timer =
            Some(self.engine.poll_timeout()).filter(|&t| t != SocketTime::infinite_future());
        let timer = timer.map(|time| self.began + (time - SocketTime::zero()));
        [
            timer,
            self.below.deadline(),
            self.give_up_at(),
            self.refused_at.map(|time| time + REBINDING),
        ]
        .into_iter()
        .flatten()
        .min()
    }

    fn receive(&mut self) -> Result<Option<Input>> {
        if std::mem::take(&mut self.has_moved) {
            return Ok(Some(Input::Notice(Notice::PathChanged)));
        }
        let Some(message) = self.rescued.pop_front().or_else(|| self.engine.get_next_message())
        else {
            return Ok(self.peer_has_ended.then_some(Input::End));
        };
        self.messages_taken += 1;
        self.read_since_update += message.payload.len();
        // dcsctp does not say whether a message came unordered.
        let envelope =
            Envelope { stream: message.stream_id.0, protocol: message.ppid.0, is_unordered: false };
        Ok(Some(Input::Message(envelope, message.payload)))
    }

    fn writable(&self) -> bool {
        self.outstanding < SEND_AHEAD && self.outgoing.len() < PACKETS_PER_PASS
    }

    fn send(&mut self, data: &[u8], envelope: Envelope, abandon: Option<Abandon>) -> Result<bool> {
        self.send_tracked(data, envelope, abandon, 0).map(|()| true)
    }

    fn commit(&mut self) -> Result<()> {
        if self.read_since_update >= WINDOW / 4 && self.engine.state() == SocketState::Connected {
            self.read_since_update = 0;
            self.engine.handle_input(&self.last_data);
        }
        self.take_events();
        // dcsctp would shut down with messages still in its queue.
        if self.outstanding == 0 && std::mem::take(&mut self.must_shut_down) {
            self.engine.shutdown();
            self.take_events();
        }
        while let Some(output) = self.outgoing.front()
            && self.below.write(&[IoSlice::new(output)], SendOptions::PLAIN)?.is_some()
        {
            self.outgoing.pop_front();
            // Never as a batch: one that reaches the SCTP of Linux 6.1 unsegmented panics the kernel.
            self.below.commit()?;
        }
        if self.is_up && !self.is_unfinished() && self.outgoing.is_empty() {
            self.below.shutdown(Half::Sending)?;
        }
        Ok(())
    }

    fn unacknowledged(&self) -> u64 {
        self.outstanding
    }

    fn shutdown(&mut self) -> Result<()> {
        self.must_shut_down = true;
        self.commit()
    }

    fn abort(&mut self) {
        let outstanding = self.outstanding;
        self.rescued.extend(std::iter::from_fn(|| self.engine.get_next_message()));
        self.engine.close();
        // If the ABORT cannot leave, the peer finds out by its timers.
        let _ = self.commit();
        self.outstanding = outstanding;
    }

    fn is_unfinished(&self) -> bool {
        self.engine.state() != SocketState::Closed
    }

    fn configure(&mut self, old: &PropertySet, new: &PropertySet) -> Result<()> {
        if old.keep_alive() != new.keep_alive()
            || old.get(Id::SctpPrimaryAddress) != new.get(Id::SctpPrimaryAddress)
        {
            fail!(Unable, "SCTP/UDP has one path, and its heartbeat is fixed once it has started");
        }
        self.below.configure(old, &Rc::new(new.clone()))
    }

    fn figures(&self) -> Option<Figures> {
        let metrics = self.engine.get_metrics()?;
        Some(Figures {
            streams: metrics
                .negotiated_maximum_outgoing_streams
                .min(metrics.negotiated_maximum_incoming_streams),
            fragment: self.fragment,
            window: metrics.cwnd_bytes,
            rtt: metrics.srtt,
        })
    }

    fn addresses(&self) -> Option<[SocketAddr; 2]> {
        let mut addresses = [self.below.local()?, self.below.remote()?];
        // The ports of a rendezvous mean nothing.
        if self.below.fact(Id::IcePair).is_none() {
            addresses.iter_mut().zip(self.ports).for_each(|(address, port)| address.set_port(port));
        }
        Some(addresses)
    }

    fn fact(&self, id: Id) -> Option<Json> {
        (Summary::describes(id) || id == Id::IcePair).then(|| self.below.fact(id))?
    }
}
