//! A listener's UDP socket, whose port other listeners may have too: workers made by `fork`, those with
//! `reusePort`, a successor, or one that has adopted the socket.
//!
//! The kernel gives a datagram to any of them. Each is a member of the port's roster, which tells whose
//! it is, and passes on what belongs to another. Steering in the kernel would need privileges (eBPF), or
//! places in the reuseport group, which change as sockets close (cBPF).

mod file;
mod relay;
mod roster;

use std::cell::{Cell, RefCell};
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::os::fd::RawFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use socket2::{Protocol, Type};

use super::datagram_socket::DatagramSocket;
use super::{Setup, local_address};
use crate::error::Result;
use crate::properties::Id;
use crate::reactor::{Task, Waker};
use crate::sys::datagram::Arrival;
use crate::sys::fork::{self, Process};
use crate::{security, sys, text};
use file::RosterFile;
use relay::{Inlet, Outlets};
pub use roster::{Key, Member};

/// A datagram is passed on to its holder, and perhaps from there to one that takes new peers.
const MOST_HOPS: u8 = 3;
/// The member that has the turn reads what has come. This is for when it stops.
const TURN_RETRY: Duration = Duration::from_millis(1);

/// Whose a datagram is that none of this listener's flows knows.
#[derive(PartialEq)]
pub enum Sorted {
    /// It is claimed for this listener, which must `release` it in time.
    Ours,
    PassedOn,
    Dropped,
}

pub struct SharedSocket {
    pub socket: DatagramSocket,
    roster: Arc<RosterFile>,
    member: Cell<Member>,
    relay: Cell<u64>,
    /// Set once there may be other members.
    inlet: RefCell<Option<Inlet>>,
    outlets: RefCell<Outlets>,
    is_listening: Cell<bool>,
    /// The member whose peers the roster has yet to hear of.
    unrecorded: Cell<Option<Member>>,
    /// The count of forks when the membership was last settled, and the process that did that.
    forks: Cell<u32>,
    process: Cell<Process>,
    owner: Waker,
}

/// What tells a port from every other on the host. `kind` keeps those apart that sort datagrams differently.
fn name_port(
    kind: &str,
    protocol: Protocol,
    local: SocketAddr,
    device: &[u8],
    network: u64,
) -> String {
    let place = security::mac(
        kind.as_bytes(),
        &[format!("{} {local} {network} ", i32::from(protocol)).as_bytes(), device].concat(),
    );
    format!("{}-{}", local.port(), text::hex(&place[..12]))
}

/// Whether the port is held only by listeners that have closed.
fn is_left_to_successor(
    kind: &str,
    protocol: Protocol,
    local: SocketAddr,
    setup: &Setup<'_>,
) -> bool {
    let Ok(probe) = sys::socket::open(local, Type::DGRAM, None) else { return false };
    let port = name_port(
        kind,
        protocol,
        local,
        setup.device.unwrap_or_default().as_bytes(),
        sys::socket::network_of(&probe),
    );
    let Ok(Some(roster)) = RosterFile::find(&port) else { return false };
    relay::call_the_roll(&roster);
    roster.members().count() > 0 && !roster.members().any(|member| roster.is_listening(member))
}

fn new_relay() -> io::Result<u64> {
    Ok(u64::from_ne_bytes(sys::random()?) >> 1 | 1)
}

impl SharedSocket {
    /// With `is_beside`, the context's own sockets on the port have SO_REUSEPORT for the moment.
    pub fn bind(
        kind: &str,
        protocol: Protocol,
        local: SocketAddr,
        setup: &Setup<'_>,
        owner: &Waker,
        is_beside: bool,
    ) -> Result<Self> {
        let may_share = setup.properties.flag(Id::ReusePort);
        let (socket, is_public) =
            match setup.bound_socket(local, Type::DGRAM, protocol, may_share || is_beside) {
                Err(error)
                    if error.kind() == ErrorKind::AddrInUse
                        && is_left_to_successor(kind, protocol, local, setup) =>
                {
                    (setup.bound_socket(local, Type::DGRAM, protocol, true)?, true)
                }
                socket => (socket?, may_share || setup.adopted.is_some()),
            };
        if is_beside && !is_public {
            socket.set_reuse_port(false)?;
        }
        let local = local_address(&socket)?;
        let device = socket.device().unwrap_or_default().unwrap_or_default();
        let port = name_port(kind, protocol, local, &device, sys::socket::network_of(&socket));
        // Each socket of a multicast group gets a copy of its own.
        let is_public = is_public && !local.ip().is_multicast();
        let roster =
            if is_public { RosterFile::find_or_publish(&port) } else { RosterFile::create(&port) }?;
        let relay = new_relay()?;
        let inlet = is_public.then(|| Inlet::open(&roster, relay, owner)).transpose()?;
        let socket = DatagramSocket::new(socket, owner)?;
        socket.source().wake_at_fork();
        setup.note_origin(socket.source());
        Ok(Self {
            socket,
            member: Cell::new(join(&roster, relay, true)?),
            roster,
            relay: Cell::new(relay),
            inlet: RefCell::new(inlet),
            outlets: RefCell::default(),
            is_listening: Cell::new(true),
            unrecorded: Cell::new(None),
            forks: Cell::new(fork::count()),
            process: Cell::new(Process::current()),
            owner: owner.clone(),
        })
    }

    /// What every member makes of `message`, and nobody else can.
    pub fn derive(&self, purpose: &str, message: &[u8]) -> [u8; 32] {
        self.roster.derive(purpose, message)
    }

    /// Who this listener is. After a fork, the first process to ask stays who it was, and keeps the flows.
    /// Each other one becomes a new member.
    #[inline]
    pub fn member(&self) -> Member {
        if self.forks.get() != fork::count() {
            self.rejoin();
        }
        self.member.get()
    }

    /// Whether it was inherited and never used here. Letting go of it must then change nothing for others.
    pub fn is_parents(&self) -> bool {
        self.process.get().lives_elsewhere()
    }

    /// Whether a child has closed its copy of the listener, and has no cause to contest the flows.
    pub fn is_left_to_parent(&self) -> bool {
        !self.is_listening.get() && !self.socket.has_input() && self.is_parents()
    }

    /// The relay is a new one each time, as a process that only sleeps would keep the old one open for good.
    #[cold]
    fn rejoin(&self) {
        self.forks.set(fork::count());
        self.process.set(Process::current());
        self.outlets.take();
        let (old, old_inlet) = (self.member.get(), self.inlet.take());
        // Without a relay or a seat it still serves the peers that come to it.
        let relay = new_relay().unwrap_or(1);
        let inlet =
            self.roster.make_room().and_then(|()| Inlet::open(&self.roster, relay, &self.owner));
        let mut inlet = inlet
            .inspect_err(|error| {
                log::warn!(
                    "other listeners on {} may take this one's peers: {error}",
                    self.socket.local
                )
            })
            .ok();
        if old_inlet.is_none() && inlet.is_some() {
            self.unrecorded.set(Some(old));
        }
        if self.roster.move_relay(old, self.relay.replace(relay), relay) {
            self.roster.set_listening(old, self.is_listening.get());
            if let Some((inlet, old_inlet)) = inlet.as_mut().zip(old_inlet) {
                inlet.take_streams_of(old_inlet, &self.owner);
            }
        } else {
            let joined = inlet
                .as_ref()
                .and_then(|_| join(&self.roster, relay, self.is_listening.get()).ok());
            self.member.set(joined.unwrap_or(Member(0)));
        }
        self.inlet.replace(inlet);
        self.owner.wake();
    }

    pub fn is_listening(&self) -> bool {
        self.is_listening.get()
    }

    /// Whether there may be other members.
    #[inline]
    pub fn is_shared(&self) -> bool {
        // It is borrowed only while it delivers.
        self.inlet.try_borrow().map_or(true, |inlet| inlet.is_some())
    }

    /// Lets a successor find it.
    pub fn publish(&self) {
        self.member();
        if !self.is_shared() {
            self.rejoin();
        }
        self.roster.publish();
    }

    /// For the program to hand on.
    pub fn export(&self) -> RawFd {
        self.publish();
        self.socket.source().share();
        self.socket.descriptor()
    }

    /// New peers go to other members from now on. If it `has_flows`, a successor can bind the port beside it.
    pub fn stop_listening(&self, has_flows: bool) {
        if !self.is_listening.replace(false) || self.is_parents() {
            return;
        }
        let member = self.member();
        self.roster.set_listening(member, false);
        if has_flows && !self.socket.local.ip().is_multicast() {
            self.publish();
            if let Err(error) = self.socket.as_socket().set_reuse_port(true) {
                log::warn!(
                    "no successor can listen on {} until its flows have ended: {error}",
                    self.socket.local
                );
            }
        }
    }

    /// Once there may be other members: the one for which the caller is to `record` the peers that it has.
    pub fn take_unrecorded(&self) -> Option<Member> {
        self.unrecorded.take()
    }

    /// `None` while it is alone, and nothing has to be claimed.
    pub fn key(&self, bytes: impl FnOnce() -> Vec<u8>) -> Option<Key> {
        self.is_shared().then(|| self.roster.key(&bytes()))
    }

    pub fn record(&self, key: Option<Key>, member: Member) {
        key.map(|key| self.roster.claim(key, member));
    }

    /// Gives up a claim that was made as `member`, unless another process has become that member.
    pub fn release(&self, key: Option<Key>, member: Member) {
        if let Some(key) = key.filter(|_| !self.is_parents() && self.member() == member) {
            self.roster.release(key, member);
        }
    }

    /// `None` if that member is this one, or has gone.
    pub fn pass_to(&self, member: Member, datagram: &[u8], arrival: &Arrival) -> Option<Sorted> {
        if member == self.member.get() || !self.is_shared() {
            return None;
        }
        let is_sent = arrival.hops < MOST_HOPS
            && self.outlets.borrow_mut().send(
                &self.roster,
                member,
                datagram,
                arrival,
                &self.owner,
            )?;
        Some(if is_sent { Sorted::PassedOn } else { Sorted::Dropped })
    }

    /// `None` if no other member has claimed `key`.
    pub fn pass_to_holder(
        &self,
        key: Option<Key>,
        datagram: &[u8],
        arrival: &Arrival,
    ) -> Option<Sorted> {
        self.pass_to(self.roster.holder(key?)?, datagram, arrival)
    }

    /// Finds a listener for a datagram that would begin a flow.
    pub fn sort(&self, key: Option<Key>, datagram: &[u8], arrival: &Arrival) -> Sorted {
        let (own, is_listening) = (self.member.get(), self.is_listening.get());
        let Some(key) = key else {
            return if is_listening { Sorted::Ours } else { Sorted::Dropped };
        };
        if !is_listening {
            self.roster.release(key, own);
        }
        // It comes round again only when a member turns out to have died.
        loop {
            let taker = match is_listening {
                true => Some(self.roster.claim(key, own)),
                false => self.roster.holder(key).or_else(|| self.roster.listener_for(key)),
            };
            match taker {
                Some(taker) if taker != own => match self.pass_to(taker, datagram, arrival) {
                    Some(sorted) => return sorted,
                    None => continue,
                },
                _ => return if is_listening { Sorted::Ours } else { Sorted::Dropped },
            }
        }
    }

    /// Passes what other members have sent to `deliver`, and then has `read` read the socket. It and
    /// this return whether more may be waiting.
    ///
    /// Members with one and the same socket read in turns. Otherwise a datagram that its owner reads
    /// would overtake one that another member is passing on.
    pub fn receive<F: FnMut(&mut [u8], &Arrival)>(
        &self,
        task: &Task,
        mut deliver: F,
        read: impl FnOnce(&DatagramSocket, F) -> bool,
    ) -> bool {
        if !self.is_shared() {
            return read(&self.socket, deliver);
        }
        let needs_turn = self.socket.has_input() && self.socket.source().is_shared();
        let began = sys::events::coarse_time();
        let turn = needs_turn.then(|| self.roster.begin_turn(began)).flatten();
        let must_wait = needs_turn && turn.is_none();
        task.wake_at(must_wait.then(|| Instant::now() + TURN_RETRY));
        if let Some(turn) = turn {
            self.outlets.borrow_mut().turn = turn;
        }
        let mut inlet = self.inlet.borrow_mut();
        // What was passed on during the last turn has had no event yet.
        inlet.iter().filter(|_| turn.is_some()).for_each(Inlet::expect_input);
        let is_behind =
            inlet.as_mut().is_some_and(|inlet| inlet.receive(&self.owner, &mut deliver));
        drop(inlet);
        let has_more = !must_wait && read(&self.socket, deliver);
        self.outlets.borrow_mut().flush();
        if turn.is_some() {
            self.roster.end_turn(began);
        }
        is_behind || has_more
    }
}

fn join(roster: &RosterFile, relay: u64, is_listening: bool) -> io::Result<Member> {
    let after_roll_call = || {
        relay::call_the_roll(roster);
        roster.join(relay, is_listening)
    };
    roster
        .join(relay, is_listening)
        .or_else(after_roll_call)
        .ok_or_else(|| io::Error::other("the port has 1,024 listeners already"))
}

impl Drop for SharedSocket {
    fn drop(&mut self) {
        if !self.is_parents() {
            self.roster.remove(self.member.get(), self.relay.get());
        }
    }
}
