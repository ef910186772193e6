//! A listener's Unix datagram socket, with a flow for each sender.
//!
//! A sender waits while the socket is full. So at a limit on unread bytes it is left unread, and nothing is lost.

use std::cell::{Cell, RefCell};
use std::collections::{HashMap, VecDeque};
use std::io::{ErrorKind, IoSlice};
use std::net::SocketAddr;
use std::os::fd::{AsRawFd, RawFd};
use std::rc::Rc;
use std::time::{Duration, Instant};

use serde_json::Value as Json;
use socket2::{SockAddr, Socket};

use super::SocketFile;
use super::packets::LONGEST;
use crate::error::{Code, Error, Result};
use crate::properties::{Id, PropertySet};
use crate::reactor::{Driver, Ready, Source, Task, Waker};
use crate::sys;
use crate::transport::inbox::Inbox;
use crate::transport::{
    Acceptor, Carrier, Channel, Delivery, Half, Notice, Paths, Received, SendOptions, Setup, Side,
    Streams,
};

const DATAGRAMS_PER_PASS: usize = 64;
/// Senders that the listener has not yet taken.
const BACKLOG: usize = 4096;
/// A socket that is not connected gets no event when its peer has room again.
const WHILE_FULL: Duration = Duration::from_millis(5);

struct Mailbox {
    /// All senders that have no name share one flow.
    name: SockAddr,
    inbox: RefCell<Inbox>,
    limit: Cell<usize>,
    owner: RefCell<Waker>,
}

impl Mailbox {
    fn is_full(&self) -> bool {
        self.inbox.borrow().size() >= self.limit.get()
    }
}

struct Hub {
    source: Source,
    socket: Socket,
    task: Task,
    properties: RefCell<Rc<PropertySet>>,
    peers: RefCell<HashMap<SockAddr, Rc<Mailbox>>>,
    /// `None` once the listener takes no new senders.
    listener: RefCell<Option<Waker>>,
    backlog: RefCell<VecDeque<Rc<Mailbox>>>,
    /// The flow that got the last datagram.
    last: RefCell<Option<Rc<Mailbox>>>,
    /// The listener has closed, and what comes is for another process that has the socket.
    is_handed_over: Cell<bool>,
    queued: Cell<usize>,
    dropped: Cell<u64>,
}

impl Hub {
    fn has_room(&self) -> bool {
        self.queued.get() < self.properties.borrow().limit(Id::SharedQueueLimit)
            && self.last.borrow().as_ref().is_none_or(|last| !last.is_full())
    }

    fn admit(&self, name: SockAddr) -> Option<Rc<Mailbox>> {
        let (peers, backlog) = (&mut *self.peers.borrow_mut(), &mut *self.backlog.borrow_mut());
        if let Some(known) = peers.get(&name) {
            return Some(known.clone());
        }
        let properties = self.properties.borrow();
        let has_room = peers.len() < properties.limit(Id::MaxPeers) && backlog.len() < BACKLOG;
        let owner = RefCell::new(self.listener.borrow().clone().filter(|_| has_room)?);
        let limit = Cell::new(properties.limit(Id::RecvQueueLimit));
        let mailbox =
            Rc::new(Mailbox { name: name.clone(), inbox: RefCell::default(), limit, owner });
        peers.insert(name, mailbox.clone());
        backlog.push_back(mailbox.clone());
        Some(mailbox)
    }

    fn forget(&self, mailbox: &Mailbox) {
        self.peers.borrow_mut().remove(&mailbox.name);
        self.release(mailbox.inbox.take().size());
    }

    fn release(&self, bytes: usize) {
        self.queued.update(|queued| queued - bytes);
        if self.source.is(Ready::READ) {
            self.task.wake();
        }
    }
}

impl Driver for Hub {
    fn drive(self: Rc<Self>, _: Instant) {
        for _ in 0..DATAGRAMS_PER_PASS {
            if !self.source.is(Ready::READ) || !self.has_room() || self.is_handed_over.get() {
                return;
            }
            let Ok((datagram, name)) = sys::unix::receive_from(&self.socket) else {
                return self.source.clear(Ready::READ);
            };
            let Some(mailbox) = self.admit(name) else {
                self.dropped.update(|dropped| dropped + 1);
                continue;
            };
            mailbox.inbox.borrow_mut().push(&datagram, &Received::default());
            self.queued.update(|queued| queued + Inbox::cost(&datagram));
            mailbox.owner.borrow().wake();
            self.last.replace(Some(mailbox));
        }
        self.task.reactor().note_backlog();
        self.task.wake();
    }
}

pub struct Listener {
    hub: Rc<Hub>,
    local: SocketAddr,
    /// It goes after the hub.
    file: Option<SocketFile>,
}

impl Listener {
    pub(super) fn new(
        socket: Socket,
        file: Option<SocketFile>,
        local: SocketAddr,
        setup: &Setup<'_>,
    ) -> Result<Self> {
        let task = Task::unassigned(setup.owner.reactor());
        let hub = Rc::new(Hub {
            source: Source::input(&socket, &task)?,
            socket,
            task,
            properties: RefCell::new(setup.properties.clone()),
            peers: RefCell::default(),
            listener: RefCell::new(Some(setup.owner.clone())),
            backlog: RefCell::default(),
            last: RefCell::default(),
            is_handed_over: Cell::new(false),
            queued: Cell::new(0),
            dropped: Cell::new(0),
        });
        setup.note_origin(&hub.source);
        hub.task.assign(&hub);
        Ok(Self { hub, local, file })
    }
}

impl Acceptor for Listener {
    fn accept(&mut self) -> Result<Option<Box<dyn Channel>>> {
        let next = self.hub.backlog.borrow_mut().pop_front();
        let flow =
            |mailbox| Peer { hub: self.hub.clone(), mailbox, retry_at: None, soft_error: None };
        Ok(next.map(|mailbox| Box::new(flow(mailbox)) as _))
    }

    fn configure(&mut self, _: &PropertySet, new: &Rc<PropertySet>) -> Result<()> {
        self.hub.properties.replace(new.clone());
        self.hub.release(0);
        Ok(())
    }

    fn local(&self) -> SocketAddr {
        self.local
    }

    fn export(&self) -> Option<RawFd> {
        self.hub.source.share();
        Some(self.hub.socket.as_raw_fd())
    }

    fn drain(&mut self) -> Duration {
        self.hub.listener.take();
        self.hub.is_handed_over.set(self.hub.source.is_shared());
        Duration::ZERO
    }

    fn dropped(&self) -> u64 {
        self.hub.dropped.get()
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.drain();
        self.hub.backlog.take().iter().for_each(|mailbox| self.hub.forget(mailbox));
        if let Some(file) = &mut self.file {
            file.is_shared = self.hub.source.is_shared();
        }
    }
}

struct Peer {
    hub: Rc<Hub>,
    mailbox: Rc<Mailbox>,
    /// Set while the peer has no room.
    retry_at: Option<Instant>,
    soft_error: Option<Error>,
}

impl Channel for Peer {
    fn set_owner(&mut self, owner: &Waker) {
        self.mailbox.owner.replace(owner.clone());
    }

    fn drive(&mut self) -> Result<bool> {
        self.retry_at = self.retry_at.filter(|&time| time > Instant::now());
        Ok(true)
    }

    fn deadline(&self) -> Option<Instant> {
        self.retry_at
    }

    fn notice(&mut self) -> Option<Notice> {
        self.soft_error.take().map(Notice::SoftError)
    }

    fn readable(&mut self) -> bool {
        !self.mailbox.inbox.borrow().is_empty()
    }

    fn read(&mut self, buffer: &mut [u8], in_parts: bool) -> Result<Received> {
        let inbox = &mut *self.mailbox.inbox.borrow_mut();
        let (before, received) = (inbox.size(), inbox.read(buffer, in_parts));
        self.hub.release(before - inbox.size());
        received
    }

    fn writable(&self) -> bool {
        self.retry_at.is_none()
    }

    fn write(&mut self, parts: &[IoSlice<'_>], _: &SendOptions) -> Result<Option<usize>> {
        let sent = match sys::unix::text_of(&self.mailbox.name).is_none() {
            true => Err(Error::new(Code::Unable, "the sender's socket has no name to answer to")),
            false => match self.hub.socket.send_to(&parts[0], &self.mailbox.name) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {
                    self.retry_at = Some(Instant::now() + WHILE_FULL);
                    self.mailbox.owner.borrow().wake();
                    return Ok(None);
                }
                sent => sent.map_err(Error::from),
            },
        };
        if let Err(error) = sent {
            self.soft_error = Some(error.during("a datagram was not delivered"));
            self.mailbox.owner.borrow().wake();
        }
        Ok(Some(parts[0].len()))
    }

    fn commit(&mut self) -> Result<()> {
        Ok(())
    }

    fn keep_short(&mut self, _: bool) {}

    fn longest(&self, _: &SendOptions) -> Option<usize> {
        Some(LONGEST)
    }

    fn delivery(&self) -> Delivery<'_> {
        Delivery::best_effort(true)
    }

    fn shutdown(&mut self, _: Half) -> Result<()> {
        Ok(())
    }

    fn abort(&mut self) {}

    fn configure(&mut self, _: &PropertySet, new: &Rc<PropertySet>) -> Result<()> {
        self.mailbox.limit.set(new.limit(Id::RecvQueueLimit));
        self.hub.release(0);
        Ok(())
    }

    fn address(&self, _: Side) -> Option<SocketAddr> {
        None
    }

    fn fact(&self, id: Id) -> Option<Json> {
        (id == Id::SocketDescriptor).then(|| self.hub.socket.as_raw_fd().into())
    }

    fn streams(&self) -> Option<&dyn Streams> {
        None
    }

    fn paths(&self) -> Paths<'_> {
        Paths::Fixed
    }

    fn carrier(&mut self) -> Option<&mut dyn Carrier> {
        Some(self)
    }
}

impl Carrier for Peer {
    fn peek(&mut self, buffer: &mut [u8]) -> Option<usize> {
        self.mailbox.inbox.borrow().peek(buffer)
    }

    fn claim_address(&mut self) {}
}

impl Drop for Peer {
    fn drop(&mut self) {
        self.hub.forget(&self.mailbox);
    }
}
