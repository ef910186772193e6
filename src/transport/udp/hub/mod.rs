//! A socket that serves many peers, and sorts datagrams by peer. It lives as long as any of its flows.

mod siblings;

use std::cell::{Cell, RefCell};
use std::collections::{HashMap, VecDeque};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::os::fd::RawFd;
use std::rc::Rc;
use std::time::Instant;

use socket2::Protocol;

use super::mailbox::Mailbox;
use super::ports::Ports;
use super::soft_error;
use crate::error::Result;
use crate::properties::{Id, PropertySet};
use crate::reactor::{Driver, Task, Waker, taken_over};
use crate::sys::datagram::Arrival;
use crate::transport::Setup;
use crate::transport::datagram_socket::DatagramSocket;
use crate::transport::inbox::Inbox;
use crate::transport::sharing::{Key, Member, SharedSocket, Sorted};

const DATAGRAMS_PER_PASS: usize = 64;
const SOCKET_BUFFER: usize = 4 * 1024 * 1024;
/// Peers that the listener has not yet taken.
const BACKLOG: usize = 4096;

/// The header of a protocol inside UDP.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct InnerHeader {
    pub ports: [u16; 2],
    pub tag: u32,
}

pub type ReadHeader = fn(&[u8]) -> InnerHeader;

/// How the protocol in the datagrams tells its flows apart, and what each may have unread whatever its
/// `recvQueueLimit`.
#[derive(Clone, Copy)]
pub struct Sorting {
    pub read_header: ReadHeader,
    pub least_room: usize,
}

pub struct Hub {
    sorting: Sorting,
    is_secure: bool,
    shared: SharedSocket,
    /// The context's other sockets, if it may share its port with them.
    ports: Option<Rc<Ports>>,
    /// The member that its flows were last seen to belong to.
    member: Cell<Member>,
    task: Task,
    pub properties: RefCell<Rc<PropertySet>>,
    /// A peer has one flow for each local address that it contacts. A DTLS peer that has restarted has
    /// two, until its new handshake is done (RFC 6347 section 4.2.8).
    peers: RefCell<foldhash::HashMap<SocketAddr, Vec<Rc<Mailbox>>>>,
    /// Those that follow their peers to other ports.
    followers: RefCell<HashMap<(IpAddr, InnerHeader), Rc<Mailbox>>>,
    peer_count: Cell<usize>,
    /// `None` once the listener has closed.
    listener: RefCell<Option<(Waker, VecDeque<Rc<Mailbox>>)>>,
    /// Flows that wait for room in the socket.
    blocked: RefCell<Vec<Rc<Mailbox>>>,
    pub queued: Cell<usize>,
    pub dropped: Cell<u64>,
}

/// The random of the ClientHello that a DTLS datagram begins with (RFC 6347 sections 4.1 and 4.2.2).
fn client_random(datagram: &[u8]) -> Option<[u8; 32]> {
    let (record, rest) = datagram.split_first_chunk::<13>()?;
    let (message, body) = rest.split_first_chunk::<12>()?;
    let is_in_first_epoch = matches!(record, [22, 0xfe, _, 0, 0, ..]);
    let is_first_fragment = matches!(message, [1, _, _, _, _, _, 0, 0, 0, ..]);
    body.get(2..)?.first_chunk().copied().filter(|_| is_in_first_epoch && is_first_fragment)
}

impl Hub {
    pub fn new(
        protocol: Protocol,
        local: SocketAddr,
        setup: &Setup<'_>,
        sorting: Sorting,
        ports: Option<&Rc<Ports>>,
        is_beside: bool,
    ) -> Result<Rc<Self>> {
        let task = Task::unassigned(setup.owner.reactor());
        let shared = SharedSocket::bind("peers", protocol, local, setup, &task, is_beside)?;
        shared.socket.enlarge(SOCKET_BUFFER)?;
        shared.socket.require_coverage(setup.properties)?;
        let hub = Rc::new(Self {
            sorting,
            ports: ports.cloned(),
            is_secure: setup.agent.is_some(),
            member: Cell::new(shared.member()),
            shared,
            task,
            properties: RefCell::new(setup.properties.clone()),
            peers: RefCell::default(),
            followers: RefCell::default(),
            peer_count: Cell::new(0),
            listener: RefCell::new(Some((setup.owner.clone(), VecDeque::new()))),
            blocked: RefCell::default(),
            queued: Cell::new(0),
            dropped: Cell::new(0),
        });
        hub.task.assign(&hub);
        Ok(hub)
    }

    pub fn next_peer(&self) -> Option<Rc<Mailbox>> {
        self.listener.borrow_mut().as_mut()?.1.pop_front()
    }

    pub fn socket(&self) -> &DatagramSocket {
        &self.shared.socket
    }

    pub fn export(&self) -> RawFd {
        let descriptor = self.shared.export();
        self.follow_membership();
        descriptor
    }

    /// Those that wait in the backlog can still be taken.
    pub fn stop_listening(&self) {
        self.shared.stop_listening(self.peer_count.get() > 0);
        if !self.shared.is_parents() {
            self.follow_membership();
        }
    }

    pub fn close_listener(&self) {
        for mailbox in self.listener.take().into_iter().flat_map(|(_, backlog)| backlog) {
            self.forget(&mailbox);
        }
        self.stop_listening();
    }

    /// Fails if, after a fork, another process has the flow.
    #[inline]
    pub fn check_custody(&self, mailbox: &Mailbox) -> Result<()> {
        if self.shared.member() == mailbox.member { Ok(()) } else { Err(taken_over()) }
    }

    /// Tells other listeners of the peers once there may be any, and gives up those that another process has.
    fn follow_membership(&self) {
        let member = self.shared.member();
        if let Some(holder) = self.shared.take_unrecorded() {
            for flow in self.peers.borrow().values().flatten() {
                self.shared.record(self.key_of(flow), holder);
                self.shared.record(self.follower_key_of(flow), holder);
            }
        }
        if self.member.replace(member) != member {
            self.followers.take();
            self.peers.take().values().flatten().for_each(|flow| flow.wake());
            let backlog =
                self.listener.borrow_mut().as_mut().map(|(_, backlog)| std::mem::take(backlog));
            backlog.iter().flatten().for_each(|flow| self.forget(flow));
        }
    }

    fn key(&self, remote: SocketAddr, local: Option<IpAddr>, ports: [u16; 2]) -> Option<Key> {
        let local = local.unwrap_or(Ipv4Addr::UNSPECIFIED.into());
        self.shared.key(|| format!("{remote} {local} {} {}", ports[0], ports[1]).into())
    }

    fn key_of(&self, flow: &Mailbox) -> Option<Key> {
        self.key(flow.remote.get(), flow.local, flow.ports)
    }

    fn follower_key(&self, ip: IpAddr, InnerHeader { ports, tag }: InnerHeader) -> Option<Key> {
        (tag != 0).then(|| {
            self.shared.key(|| format!("{ip} {} {} tag {tag}", ports[0], ports[1]).into())
        })?
    }

    fn follower_key_of(&self, flow: &Mailbox) -> Option<Key> {
        self.follower_key(
            flow.remote.get().ip(),
            InnerHeader { ports: flow.ports, tag: flow.tag.get()? },
        )
    }

    fn deliver(&self, datagram: &[u8], arrival: &Arrival, may_pass_on: bool) -> Option<()> {
        let (remote, local, header) =
            (arrival.peer.as_ref()?, &arrival.local, (self.sorting.read_header)(datagram));
        let (ports, original_port) = (header.ports, self.original_port(arrival));
        // The socket that is bound to the group has a copy of its own.
        if arrival.group.is_some() && self.sibling_for(*remote, arrival).is_some() {
            return Some(());
        }
        if self.queued.get() + Inbox::cost(datagram)
            > self.properties.borrow().limit(Id::SharedQueueLimit)
        {
            return None;
        }
        let push = |flow: &Mailbox| {
            flow.push(datagram, arrival.traffic_class)?;
            self.queued.update(|queued| queued + Inbox::cost(datagram));
            Some(())
        };
        let hello = if self.is_secure { client_random(datagram) } else { None };
        let mut outcome = None;
        for flow in self.peers.borrow().get(remote).into_iter().flatten() {
            // Each session drops the records of the other, which it cannot decrypt.
            let is_for_another = hello.zip(flow.hello.get()).is_some_and(|(new, own)| new != own);
            if (&flow.local, flow.ports, flow.original_port) == (local, ports, original_port)
                && !is_for_another
            {
                outcome = Some(push(flow).or(outcome.flatten()));
            }
        }
        if let Some(outcome) = outcome {
            return outcome;
        }
        let (remote, local) = (*remote, *local);
        if let Some(moved) = self.move_follower(remote, local, header) {
            return push(&moved);
        }
        if let Some(sibling) = may_pass_on.then(|| self.sibling_for(remote, arrival)).flatten() {
            sibling.follow_membership();
            sibling.task.wake();
            return sibling.deliver(datagram, arrival, false);
        }
        // Each socket of the port gets a copy of a broadcast.
        let is_only_copy = arrival.group.is_none() || self.socket().source().is_shared();
        let key = self.key(remote, local, ports).filter(|_| is_only_copy);
        let followed =
            self.shared.pass_to_holder(self.follower_key(remote.ip(), header), datagram, arrival);
        match followed.unwrap_or_else(|| self.shared.sort(key, datagram, arrival)) {
            Sorted::PassedOn => Some(()),
            Sorted::Dropped => None,
            Sorted::Ours => {
                let admitted = self.admit(remote, arrival, ports, hello);
                if admitted.is_none() && !self.peers.borrow().contains_key(&remote) {
                    self.shared.release(key, self.member.get());
                }
                push(&*admitted?)
            }
        }
    }

    fn list(&self, mailbox: &Rc<Mailbox>) {
        self.peers.borrow_mut().entry(mailbox.remote.get()).or_default().push(mailbox.clone());
        self.shared.record(self.key_of(mailbox), mailbox.member);
    }

    /// Another flow between the same two addresses.
    pub fn twin(&self, mailbox: &Rc<Mailbox>) -> Option<Rc<Mailbox>> {
        let is_twin =
            |flow: &&Rc<Mailbox>| flow.local == mailbox.local && !Rc::ptr_eq(flow, mailbox);
        self.peers.borrow().get(&mailbox.remote.get())?.iter().find(is_twin).cloned()
    }

    pub fn replace(&self, old: &Rc<Mailbox>) {
        self.unlist(old);
        old.is_replaced.set(true);
        old.wake();
    }

    /// Anyone can forge a ClientHello, so one ends only a handshake that has proven nothing yet.
    fn replace_unproven(&self, remote: SocketAddr, local: Option<IpAddr>) {
        let is_unproven = |flow: &&Rc<Mailbox>| flow.local == local && !flow.is_proven.get();
        let old =
            self.peers.borrow().get(&remote).and_then(|all| all.iter().find(is_unproven).cloned());
        if let Some(old) = old {
            self.replace(&old);
        }
    }

    pub fn follow(&self, mailbox: &Rc<Mailbox>, tag: u32) {
        mailbox.tag.set(Some(tag));
        let header = InnerHeader { ports: mailbox.ports, tag };
        self.followers.borrow_mut().insert((mailbox.remote.get().ip(), header), mailbox.clone());
        self.shared.record(self.follower_key_of(mailbox), mailbox.member);
    }

    fn move_follower(
        &self,
        remote: SocketAddr,
        local: Option<IpAddr>,
        header: InnerHeader,
    ) -> Option<Rc<Mailbox>> {
        let mailbox = self.followers.borrow().get(&(remote.ip(), header)).cloned();
        let mailbox = mailbox.filter(|mailbox| mailbox.local == local && remote.port() != 0)?;
        self.unlist(&mailbox);
        mailbox.remote.set(remote);
        self.list(&mailbox);
        Some(mailbox)
    }

    fn original_port(&self, arrival: &Arrival) -> u16 {
        if arrival.port == self.socket().local.port() { 0 } else { arrival.port }
    }

    fn admit(
        &self,
        remote: SocketAddr,
        arrival: &Arrival,
        ports: [u16; 2],
        hello: Option<[u8; 32]>,
    ) -> Option<Rc<Mailbox>> {
        let (mut listener, properties) = (self.listener.borrow_mut(), self.properties.borrow());
        let (waker, backlog) = listener.as_mut()?;
        // Port 0 cannot be answered.
        if self.peer_count.get() >= properties.limit(Id::MaxPeers)
            || backlog.len() >= BACKLOG
            || remote.port() == 0
        {
            return None;
        }
        if hello.is_some() {
            self.replace_unproven(remote, arrival.local);
        }
        let mailbox = Rc::new(Mailbox {
            interface: arrival.zone,
            original_port: self.original_port(arrival),
            ..Mailbox::new(
                remote,
                arrival.local,
                ports,
                self.member.get(),
                waker,
                self.room(&properties),
            )
        });
        mailbox.hello.set(hello);
        self.list(&mailbox);
        self.peer_count.set(self.peer_count.get() + 1);
        backlog.push_back(mailbox.clone());
        Some(mailbox)
    }

    /// How much a flow may have unread.
    pub fn room(&self, properties: &PropertySet) -> usize {
        properties.limit(Id::RecvQueueLimit).max(self.sorting.least_room)
    }

    fn unlist(&self, mailbox: &Rc<Mailbox>) {
        let (mut peers, remote) = (self.peers.borrow_mut(), mailbox.remote.get());
        if let Some(flows) = peers.get_mut(&remote) {
            flows.retain(|flow| !Rc::ptr_eq(flow, mailbox));
            if !flows.iter().any(|flow| (flow.local, flow.ports) == (mailbox.local, mailbox.ports))
            {
                self.shared.release(self.key_of(mailbox), mailbox.member);
            }
            if flows.is_empty() {
                peers.remove(&remote);
            }
        }
    }

    pub fn forget(&self, mailbox: &Rc<Mailbox>) {
        self.unlist(mailbox);
        self.shared.release(self.follower_key_of(mailbox), mailbox.member);
        if let Some(tag) = mailbox.tag.take() {
            let header = InnerHeader { ports: mailbox.ports, tag };
            self.followers.borrow_mut().remove(&(mailbox.remote.get().ip(), header));
        }
        self.peer_count.set(self.peer_count.get() - 1);
        self.queued.set(self.queued.get() - mailbox.inbox.take().size());
    }

    pub fn wake_when_writable(&self, mailbox: &Rc<Mailbox>) {
        if !mailbox.blocked.replace(true) {
            self.blocked.borrow_mut().push(mailbox.clone());
        }
    }
}

impl Driver for Hub {
    fn drive(self: Rc<Self>, _: Instant) {
        if self.shared.is_left_to_parent() {
            return;
        }
        self.follow_membership();
        self.socket().errors(|remote, error| {
            let error = soft_error(remote, error);
            for hub in self.siblings().chain([self.clone()]) {
                hub.peers
                    .borrow()
                    .get(&remote)
                    .into_iter()
                    .flatten()
                    .for_each(|flow| flow.report(error.clone()));
            }
        });
        let count = Cell::new(0);
        let take = |datagram: &mut [u8], arrival: &Arrival| {
            count.update(|count| count + 1);
            if self.deliver(datagram, arrival, true).is_none() {
                self.dropped.update(|dropped| dropped + 1);
            }
        };
        let read = |socket: &DatagramSocket, take| {
            // One read may bring as many again, and a flow's turn can take both.
            let (enough, mut more) = (count.get() + DATAGRAMS_PER_PASS, true);
            while more && count.get() < enough {
                let before = count.get();
                more = socket.receive(1, take) && count.get() > before;
            }
            more
        };
        if self.shared.receive(&self.task, take, read) {
            self.task.reactor().note_backlog();
            self.task.wake();
        }
        if self.socket().writable() {
            for flow in self.blocked.take() {
                flow.blocked.set(false);
                flow.wake();
            }
        }
    }
}
