//! A listener and its peers, which share a socket. Each answer takes the path of the peer's last packet, reversed.

use std::cell::RefCell;
use std::collections::{HashMap, VecDeque};
use std::net::{SocketAddr, UdpSocket};
use std::ops::RangeInclusive;
use std::rc::Rc;

use sciparse::address::ip_socket_addr::ScionSocketIpAddr;
use sciparse::dataplane_path::model::DpPath;

use crate::directory::Directory;
use crate::packet::{self, Datagram, Packet};
use crate::socket::{self, Inbox};
use crate::taps::{BAD_ARGUMENT, Failure, IO, Link, Result};
use crate::turns::Turn;

/// SCION's default, for a listener that starts before the daemon has answered.
const USUAL_PORTS: RangeInclusive<u16> = 31000..=32767;
const MAX_PEERS: usize = 4096;
/// Peers that have not been accepted, and the datagrams kept for each.
const BACKLOG: usize = 256;
const EARLY_DATAGRAMS: usize = 16;

struct Remote {
    /// `None` until it is accepted.
    link: Option<Link>,
    path: DpPath,
    next_hop: SocketAddr,
    inbox: Inbox,
}

struct Port {
    socket: UdpSocket,
    turn: Turn,
    local: ScionSocketIpAddr,
    listener: Option<Link>,
    /// A listener may stop accepting, or close. So the link of one peer watches the socket too.
    reader: Option<Link>,
    remotes: HashMap<ScionSocketIpAddr, Remote>,
    backlog: VecDeque<ScionSocketIpAddr>,
    /// Those that wait for room to send.
    blocked: Vec<Link>,
}

impl Port {
    fn read(&mut self, by: Link) {
        let mut datagrams = Vec::new();
        if self.turn.take(&self.socket) {
            socket::receive(&self.socket, by, |packet, sender| {
                if let Packet::Datagram(datagram) = packet {
                    datagrams.push((datagram, sender));
                }
            });
        }
        for (datagram, sender) in datagrams {
            self.sort(*datagram, sender, by);
        }
        self.blocked.drain(..).filter(|&link| link != by).for_each(Link::wake);
    }

    fn sort(
        &mut self,
        Datagram { from, to, path, payload }: Datagram,
        sender: SocketAddr,
        by: Link,
    ) {
        let Some(path) = path.try_into_reversed().ok().filter(|_| to == self.local) else { return };
        let has_room = self.backlog.len() < BACKLOG && self.remotes.len() < MAX_PEERS;
        if let Some(remote) = self.remotes.get_mut(&from) {
            (remote.path, remote.next_hop) = (path, sender);
            match remote.link {
                None if remote.inbox.len() >= EARLY_DATAGRAMS => return,
                Some(link) if remote.inbox.len() == 0 && link != by => link.wake(),
                _ => {}
            }
            remote.inbox.push(payload);
        } else if let Some(listener) = self.listener.filter(|_| has_room) {
            let mut inbox = Inbox::default();
            inbox.push(payload);
            self.remotes.insert(from, Remote { link: None, path, next_hop: sender, inbox });
            self.backlog.push_back(from);
            listener.wake();
        }
    }
}

pub struct Listener {
    port: Rc<RefCell<Port>>,
    directory: Rc<Directory>,
    link: Link,
}

impl Listener {
    pub fn bind(
        directory: &Rc<Directory>,
        link: Link,
        mut local: ScionSocketIpAddr,
    ) -> Result<Self> {
        check_address(directory, local)?;
        let ports = directory.home().map_or(USUAL_PORTS, |home| home.ports);
        let bound = match local.port() {
            0 => socket::bind_any(local.ip(), &ports),
            _ => socket::bind(local.socket_addr()),
        };
        let socket = bound.map_err(|error| {
            Failure(IO, format!("cannot bind UDP to {}: {error}", local.socket_addr()))
        })?;
        local.set_port(socket.local_addr()?.port());
        link.watch(&socket)?;
        let (remotes, backlog, blocked) = Default::default();
        let port = Port {
            socket,
            turn: Turn::new()?,
            local,
            listener: Some(link),
            reader: None,
            remotes,
            backlog,
            blocked,
        };
        Ok(Self { port: Rc::new(RefCell::new(port)), directory: directory.clone(), link })
    }

    pub fn local(&self) -> ScionSocketIpAddr {
        self.port.borrow().local
    }

    pub fn accept(&self, link: Link) -> Result<Peer> {
        let port = &mut *self.port.borrow_mut();
        check_address(&self.directory, port.local)?;
        if port.backlog.is_empty() {
            port.read(self.link);
        }
        let &remote = port.backlog.front().ok_or_else(Failure::would_block)?;
        if port.reader.is_none() {
            link.watch(&port.socket)?;
            port.reader = Some(link);
        }
        port.backlog.pop_front();
        port.remotes.entry(remote).and_modify(|known| known.link = Some(link));
        Ok(Peer { port: self.port.clone(), remote, link })
    }
}

/// It passes while the daemon has yet to answer.
fn check_address(directory: &Directory, local: ScionSocketIpAddr) -> Result<()> {
    let cause = match directory.home() {
        Ok(home) if home.name != local.isd_asn() => {
            format!("this host is in {}, not in {}", home.name, local.isd_asn())
        }
        Ok(home) if local.port() != 0 && !home.ports.contains(&local.port()) => {
            let (first, last) = home.ports.into_inner();
            format!("the routers of {} deliver only to the ports {first} to {last}", home.name)
        }
        _ => return Ok(()),
    };
    Err(Failure(BAD_ARGUMENT, cause))
}

impl Drop for Listener {
    fn drop(&mut self) {
        let port = &mut *self.port.borrow_mut();
        port.listener = None;
        for remote in port.backlog.drain(..) {
            port.remotes.remove(&remote);
        }
        // It may have left some of the socket's input for later.
        if let Some(reader) = port.reader {
            reader.wake();
        }
    }
}

pub struct Peer {
    port: Rc<RefCell<Port>>,
    remote: ScionSocketIpAddr,
    link: Link,
}

impl Peer {
    pub fn ends(&self) -> (ScionSocketIpAddr, ScionSocketIpAddr) {
        (self.port.borrow().local, self.remote)
    }

    pub fn poll(&self) -> Result<()> {
        let port = &mut *self.port.borrow_mut();
        if port.reader.is_none() {
            self.link.watch(&port.socket)?;
            port.reader = Some(self.link);
        }
        if port.reader == Some(self.link) {
            port.read(self.link);
        }
        Ok(())
    }

    pub fn send(&self, message: &[u8]) -> Result<()> {
        let port = &mut *self.port.borrow_mut();
        let Remote { path, next_hop, .. } = &port.remotes[&self.remote];
        let packet = packet::encode((port.local, self.remote), path, message)?;
        socket::send(&port.socket, &packet, *next_hop).inspect_err(|_| {
            port.blocked.extend((!port.blocked.contains(&self.link)).then_some(self.link))
        })
    }

    pub fn receive(&self) -> Option<Vec<u8>> {
        self.port.borrow_mut().remotes.get_mut(&self.remote)?.inbox.pop()
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        let port = &mut *self.port.borrow_mut();
        port.remotes.remove(&self.remote);
        port.blocked.retain(|&link| link != self.link);
        // The one that is woken takes over in `poll`.
        port.reader.take_if(|reader| *reader == self.link);
        if port.reader.is_none()
            && let Some(next) = port.remotes.values().find_map(|remote| remote.link)
        {
            next.wake();
        }
    }
}
