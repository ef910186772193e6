//! A client: a socket of its own, and the path that libtaps has chosen.

use std::net::UdpSocket;
use std::rc::Rc;
use std::sync::Arc;

use sciparse::address::ip_socket_addr::ScionSocketIpAddr;
use sciparse::dataplane_path::view::ScionDpPathViewExt;

use crate::directory::Directory;
use crate::packet::{self, Packet, Report, Trouble};
use crate::path::Path;
use crate::socket::{self, Inbox};
use crate::taps::{Failure, Link, REFUSED, Result, UNABLE};

/// SCION promises this much on every path, so a smaller claim is false.
const LEAST_MTU: usize = 1232;

pub struct Client {
    directory: Rc<Directory>,
    link: Link,
    remote: ScionSocketIpAddr,
    /// Both are set with the first path. The address then stays, so that the server knows us on any path.
    bound: Option<(UdpSocket, ScionSocketIpAddr)>,
    path: Option<Arc<Path>>,
    inbox: Inbox,
    has_heard: bool,
}

impl Client {
    pub fn new(directory: &Rc<Directory>, link: Link, remote: ScionSocketIpAddr) -> Self {
        directory.count_client(remote.isd_asn(), 1);
        let (directory, inbox) = (directory.clone(), Inbox::default());
        Self { directory, link, remote, bound: None, path: None, inbox, has_heard: false }
    }

    pub fn ends(&self) -> Option<(ScionSocketIpAddr, ScionSocketIpAddr)> {
        Some((self.bound.as_ref()?.1, self.remote))
    }

    pub fn use_path(&mut self, id: &str) -> Result<()> {
        let unable = |cause: &str| Failure(UNABLE, cause.into());
        let path = self.directory.find(self.remote.isd_asn(), id);
        let path = path.ok_or_else(|| unable("the path has expired"))?;
        let next_hop =
            path.next_hop(self.remote).ok_or_else(|| unable("the path has no router"))?;
        match &self.bound {
            Some((_, local)) if local.is_ipv4() != next_hop.is_ipv4() => {
                return Err(unable("the path's router is of another address family"));
            }
            Some(_) => {}
            None => {
                let home = self.directory.home()?;
                let socket = socket::bind_any(socket::source_for(next_hop)?, &home.ports)?;
                self.link.watch(&socket)?;
                let local = ScionSocketIpAddr::from_std(home.name, socket.local_addr()?);
                self.bound = Some((socket, local));
            }
        }
        self.path = Some(path);
        Ok(())
    }

    pub fn send(&mut self, message: &[u8]) -> Result<()> {
        let ((socket, local), path) =
            self.bound.as_ref().zip(self.path.as_ref()).ok_or_else(Failure::would_block)?;
        let packet = packet::encode((*local, self.remote), &path.forwarding, message)?;
        path.next_hop(self.remote).map_or(Ok(()), |hop| socket::send(socket, &packet, hop))
    }

    pub fn receive(&mut self) -> Option<Vec<u8>> {
        self.inbox.pop()
    }

    /// Takes up a renewed path, and reads the socket.
    pub fn poll(&mut self) -> Result<()> {
        let (Some((socket, local)), Some(path)) = (&self.bound, &mut self.path) else {
            return Err(Failure::would_block());
        };
        if let Some(renewed) = self.directory.find(self.remote.isd_asn(), &path.id) {
            *path = renewed;
        }
        let (ends, mut reports) = ((*local, self.remote), Vec::new());
        socket::receive(socket, self.link, |packet, _| match packet {
            Packet::Datagram(datagram) if (datagram.to, datagram.from) == ends => {
                self.has_heard = true;
                self.inbox.push(datagram.payload);
            }
            Packet::Report(report) if (report.from, report.to) == ends => reports.push(report),
            Packet::Datagram(_) | Packet::Report(_) => {}
        });
        reports.iter().try_for_each(|report| self.act_on(report))
    }

    fn act_on(&self, report: &Report) -> Result<()> {
        let to = self.remote.isd_asn();
        let paths = self.directory.paths(to).unwrap_or_default();
        let Some(used) = paths.iter().find(|path| path.carried(report.path.as_ref())) else {
            return Ok(());
        };
        match report.trouble {
            Trouble::InterfaceDown(name, interface) if used.crosses(name, interface) => {
                let cut = paths.iter().filter(|path| path.crosses(name, interface));
                cut.for_each(|path| self.link.path_down(&path.id));
            }
            Trouble::BadPath => {
                self.link.path_down(&used.id);
                self.directory.renew_soon(to);
            }
            Trouble::TooBig(mtu) if (LEAST_MTU..used.mtu).contains(&mtu) => {
                self.directory.narrow(to, &used.id, mtu)
            }
            // Nothing proves such a message, so it cannot end a flow that has worked.
            Trouble::Unreachable if !self.has_heard => {
                return Err(Failure(REFUSED, "a router cannot reach the host".into()));
            }
            Trouble::InterfaceDown(..) | Trouble::TooBig(_) | Trouble::Unreachable => {}
        }
        Ok(())
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        self.directory.count_client(self.remote.isd_asn(), -1);
    }
}
