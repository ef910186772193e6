//! The local candidates of a rendezvous: its sockets, its servers, and the lines that tell the peer of them.

use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr};
use std::time::Instant;

use super::base::{Base, Place};
use super::candidate::Candidate;
use super::credentials::Generation;
use super::relay::{Carriage, Server};
use super::signal::END;
use crate::sys::route;
use crate::transport::Setup;

const MAX_SERVERS: usize = 8;
const MAX_PROBLEMS: usize = 16;
/// Sockets whose addresses have gone, and may come back.
const MAX_ABSENT: usize = 8;
/// If the application does not take them.
const MAX_LINES: usize = 1024;

#[derive(Default)]
pub struct Gathering {
    bases: Vec<Base>,
    servers: Vec<Server>,
    /// No more servers will be added.
    pub is_sealed: bool,
    pub problems: Vec<String>,
    /// Lines that the application has yet to get.
    pub lines: VecDeque<String>,
    /// What the lines have told so far.
    generation: Option<u32>,
    pub offered: Vec<Candidate>,
    pub is_complete: bool,
}

impl Gathering {
    pub fn note(&mut self, problem: String) {
        log::info!("rendezvous: {problem}");
        if self.problems.len() < MAX_PROBLEMS && !self.problems.contains(&problem) {
            self.problems.push(problem);
        }
    }

    pub fn bases(&mut self) -> &mut [Base] {
        &mut self.bases
    }

    /// The one that packets from `address` leave through.
    pub fn base_of(&mut self, address: SocketAddr) -> Option<&mut Base> {
        self.bases.iter_mut().find(|base| base.has(address))
    }

    /// Makes `places` the local addresses, best first.
    pub fn relocate(&mut self, places: &[Place], setup: &Setup<'_>, now: Instant) {
        for base in &mut self.bases {
            base.is_present = places.contains(&base.place);
            base.ask_again(now);
        }
        let absent = self.bases.iter().filter(|base| !base.is_present).count();
        self.bases
            .extract_if(.., |base| !base.is_present)
            .take(absent.saturating_sub(MAX_ABSENT))
            .count();
        for (rank, place) in (0..).zip(places) {
            if self.bases.iter().all(|base| base.place != *place) {
                match Base::open(place, rank, setup) {
                    Ok(base) => self.bases.push(base),
                    Err(error) => self.note(error.to_string()),
                }
            }
        }
        self.ask(now);
    }

    pub fn add_server(&mut self, server: Server, now: Instant) {
        if self.servers.len() < MAX_SERVERS {
            self.servers.push(server);
            self.ask(now);
        }
    }

    /// Each socket asks each server. One that takes a stream needs only one, from the address that routing prefers.
    fn ask(&mut self, now: Instant) {
        for server in &self.servers {
            let fits = |base: &&mut Base| {
                base.is_present && base.socket.local.is_ipv6() == server.address.is_ipv6()
            };
            let mut bases: Vec<_> = self.bases.iter_mut().filter(fits).collect();
            if !matches!(server.relay, None | Some((Carriage::Udp, _))) {
                let routed = route::source_for(server.address, None, true).ok();
                bases.sort_by_key(|base| (Some(base.socket.local.ip()) != routed, base.rank));
                bases.truncate(1);
            }
            for base in bases {
                if let Err(error) = base.ask(server, now) {
                    log::warn!("cannot ask {}: {error}", server.address);
                }
            }
        }
    }

    /// Sends what is due, and returns when to come back.
    pub fn poll(
        &mut self,
        peers: &[IpAddr],
        keeps_mappings: bool,
        setup: &Setup<'_>,
        now: Instant,
    ) -> Option<Instant> {
        let mut problems = Vec::new();
        let present = self.bases.iter_mut().filter(|base| base.is_present);
        let deadline = present
            .filter_map(|base| base.poll(peers, keeps_mappings, setup, &mut problems, now))
            .min();
        problems.into_iter().for_each(|problem| self.note(problem));
        deadline
    }

    pub fn candidates(&self) -> impl Iterator<Item = Candidate> {
        self.bases.iter().filter(|base| base.is_present).flat_map(Base::candidates)
    }

    /// Makes the lines for what is new. A new generation has all of them again.
    pub fn announce(&mut self, generation: &Generation, candidates: &[Candidate]) {
        if self.generation.replace(generation.number) != Some(generation.number) {
            (self.offered, self.is_complete) = (Vec::new(), false);
            self.lines.push_back(format!("ice-ufrag:{}", generation.own_fragment));
            self.lines.push_back(format!("ice-pwd:{}", generation.own_password));
        }
        self.offered.retain(|known| candidates.contains(known));
        for &candidate in candidates {
            if self.offered.iter().all(|known| known.address != candidate.address) {
                self.offered.push(candidate);
                self.lines.push_back(candidate.to_string());
            }
        }
        let is_gathering = self.bases.iter().any(|base| base.is_present && base.is_gathering());
        if self.is_sealed && !is_gathering && !std::mem::replace(&mut self.is_complete, true) {
            self.lines.push_back(END.into());
        }
        self.lines.truncate(MAX_LINES);
    }
}
