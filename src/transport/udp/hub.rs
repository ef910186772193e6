//! A listener's socket, which sorts datagrams by peer. It lives as long as any of its flows.

use std::cell::{Cell, RefCell};
use std::collections::{HashMap, VecDeque};
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::time::Instant;

use socket2::Socket;

use super::mailbox::Mailbox;
use super::soft_error;
use crate::properties::{Id, PropertySet};
use crate::reactor::{Driver, Task, Waker};
use crate::sys::datagram::Arrival;
use crate::transport::Setup;
use crate::transport::datagram_socket::DatagramSocket;
use crate::transport::inbox::Inbox;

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

pub struct Hub {
    read_header: ReadHeader,
    is_secure: bool,
    /// What a flow may have unread whatever its `recvQueueLimit`.
    least_room: usize,
    pub socket: DatagramSocket,
    task: Task,
    pub properties: RefCell<Rc<PropertySet>>,
    /// A peer has one flow for each local address that it contacts. A DTLS peer that has restarted has
    /// two, until its new handshake is done (RFC 6347 section 4.2.8).
    peers: RefCell<HashMap<SocketAddr, Vec<Rc<Mailbox>>>>,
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
        socket: Socket,
        setup: &Setup<'_>,
        read_header: ReadHeader,
        least_room: usize,
    ) -> io::Result<Rc<Self>> {
        let task = Task::unassigned(setup.owner.reactor());
        let socket = DatagramSocket::new(socket, &task)?;
        socket.enlarge(SOCKET_BUFFER)?;
        socket.require_coverage(setup.properties)?;
        let hub = Rc::new(Self {
            read_header,
            is_secure: setup.agent.is_some(),
            least_room,
            socket,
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

    pub fn stop_listening(&self) {
        for mailbox in self.listener.take().into_iter().flat_map(|(_, backlog)| backlog) {
            self.forget(&mailbox);
        }
    }

    fn deliver(&self, datagram: &[u8], arrival: &Arrival) -> Option<()> {
        let (remote, local, header) = (arrival.peer?, arrival.local, (self.read_header)(datagram));
        let ports = header.ports;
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
        let hello = client_random(datagram).filter(|_| self.is_secure);
        let mut outcome = None;
        for flow in self.peers.borrow().get(&remote).into_iter().flatten() {
            // Each session drops the records of the other, which it cannot decrypt.
            let is_for_another = hello.zip(flow.hello.get()).is_some_and(|(new, own)| new != own);
            if flow.local == local && flow.ports == ports && !is_for_another {
                outcome = Some(push(flow).or(outcome.flatten()));
            }
        }
        outcome.unwrap_or_else(|| {
            let moved = self.move_follower(remote, local, header);
            push(&*moved.or_else(|| self.admit(remote, local, ports, hello))?)
        })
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
        self.peers.borrow_mut().entry(remote).or_default().push(mailbox.clone());
        Some(mailbox)
    }

    fn admit(
        &self,
        remote: SocketAddr,
        local: Option<IpAddr>,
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
            self.replace_unproven(remote, local);
        }
        let mailbox = Rc::new(Mailbox::new(remote, local, ports, waker, self.room(&properties)));
        mailbox.hello.set(hello);
        self.peers.borrow_mut().entry(remote).or_default().push(mailbox.clone());
        self.peer_count.set(self.peer_count.get() + 1);
        backlog.push_back(mailbox.clone());
        Some(mailbox)
    }

    /// How much a flow may have unread.
    pub fn room(&self, properties: &PropertySet) -> usize {
        properties.limit(Id::RecvQueueLimit).max(self.least_room)
    }

    fn unlist(&self, mailbox: &Rc<Mailbox>) {
        let (mut peers, remote) = (self.peers.borrow_mut(), mailbox.remote.get());
        if let Some(flows) = peers.get_mut(&remote) {
            flows.retain(|flow| !Rc::ptr_eq(flow, mailbox));
            if flows.is_empty() {
                peers.remove(&remote);
            }
        }
    }

    pub fn forget(&self, mailbox: &Rc<Mailbox>) {
        self.unlist(mailbox);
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
        self.socket.errors(|remote, error| {
            let error = soft_error(remote, error);
            let peers = self.peers.borrow();
            peers.get(&remote).into_iter().flatten().for_each(|flow| flow.report(error.clone()));
        });
        // One read may bring as many again, and a flow's turn can take both.
        let (mut count, mut more) = (0, true);
        while more && count < DATAGRAMS_PER_PASS {
            let before = count;
            more = self.socket.receive(1, |datagram, arrival| {
                count += 1;
                if self.deliver(datagram, arrival).is_none() {
                    self.dropped.set(self.dropped.get() + 1);
                }
            }) && count > before;
        }
        if more {
            self.task.wake();
        }
        if self.socket.writable() {
            for flow in self.blocked.take() {
                flow.blocked.set(false);
                flow.wake();
            }
        }
    }
}
