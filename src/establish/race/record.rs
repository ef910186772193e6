//! The record of a race: its look-ups and its candidates.

use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::time::{Duration, Instant};

use super::outcome_cache::{Key, Standing};
use crate::error::Error;
use crate::establish::Environment;
use crate::establish::candidates::paths::{Path, unspecified};
use crate::establish::destination::Destination;
use crate::establish::ranking::ends::Ends;
use crate::establish::ranking::measurements::Gauge;
use crate::establish::resolve::Lookup;
use crate::establish::select::Stack;
use crate::policy::Link;
use crate::properties::endpoint::{Endpoint, address_text};
use crate::properties::{Force, Id, Note, PropertySet, Setting};
use crate::transport::ice::Meeting;
use crate::transport::{OfferedPath, PathChoice};

#[derive(Clone)]
pub enum Fate {
    Untried,
    Running,
    Won,
    Cancelled,
    /// It was there only in case an adviser would choose it.
    Spare,
    Failed(Error),
    Excluded(Error),
}

#[derive(Clone)]
pub struct Candidate {
    pub stack: Stack,
    pub remote: SocketAddr,
    /// In place of that, for a transport with addresses of its own.
    pub address: Option<Rc<str>>,
    /// Set for one of the paths that such a transport offers; and once it has started, for the path that it is on.
    pub offer: Option<Rc<OfferedPath>>,
    pub choice: Option<Rc<PathChoice>>,
    /// Set if `remote` is a proxy: where that is to connect to.
    pub target: Option<Rc<Endpoint>>,
    /// `None` where nothing constrains the local end.
    pub path: Option<Box<Path>>,
    /// Its source address, where there was a choice to make.
    pub network: Option<IpAddr>,
    /// Its transport is eligible only if an adviser names it.
    pub is_spare_stack: bool,
    /// These two are from policy.
    pub score: f64,
    pub settings: Vec<(Setting, Force)>,
    pub standing: Standing,
    pub fate: Fate,
    /// In microseconds from the start of the race.
    pub started: Option<u64>,
    pub ended: Option<u64>,
}

impl Candidate {
    pub fn new(stack: Stack, remote: SocketAddr) -> Self {
        let (standing, fate) = (Standing::Unknown, Fate::Untried);
        Self {
            stack,
            remote,
            address: None,
            offer: None,
            choice: None,
            target: None,
            path: None,
            network: None,
            is_spare_stack: false,
            score: 0.0,
            settings: Vec::new(),
            standing,
            fate,
            started: None,
            ended: None,
        }
    }

    /// For a transport with addresses of its own.
    pub fn at_address(
        stack: Stack,
        address: Rc<str>,
        port: u16,
        offer: Option<Rc<OfferedPath>>,
    ) -> Self {
        Self {
            address: Some(address),
            offer,
            ..Self::new(stack, (unspecified(false), port).into())
        }
    }

    /// Whether policy of NEAT's kind can speak of it.
    pub fn has_identity(&self) -> bool {
        self.address.is_none() || self.offer.is_some()
    }

    /// Under which its measurements are kept, if there was a choice.
    pub fn ends(&self) -> Option<Ends> {
        Some(match self.address.as_ref().zip(self.offer.as_ref()) {
            Some((address, offer)) => Ends::named(&offer.id, address),
            None => Ends::ip(self.network?, self.remote.ip()),
        })
    }

    pub fn link(&self) -> Option<&Link> {
        self.path.as_ref()?.link.as_deref()
    }

    pub fn device(&self) -> Option<&str> {
        self.path.as_ref()?.device(&self.stack)
    }

    /// Whether neither routing nor the properties would have led to its interface.
    pub fn is_spare_path(&self) -> bool {
        self.path.as_ref().is_some_and(|path| !path.is_usual && !path.is_sought)
    }

    /// Under which the outcome cache knows it, if there was a choice.
    pub(in crate::establish) fn key(&self) -> Option<Key> {
        let Self { stack, remote, .. } = self;
        Some(Key {
            remote: *remote,
            ends: self.ends()?,
            transport: stack.name(),
            secure: stack.secure,
        })
    }

    pub fn has_failed_lately(&self) -> bool {
        self.standing >= Standing::Failed
    }

    /// The flow's, with what policy has for this candidate.
    pub fn properties(&self, flow: &Rc<PropertySet>) -> Rc<PropertySet> {
        let mut properties = flow.clone();
        for (setting, force) in &self.settings {
            // The record tells of a refusal.
            let _ = Rc::make_mut(&mut properties).advise(setting, *force);
        }
        properties
    }

    /// The remote address, without the port.
    pub fn host(&self) -> String {
        self.address.as_deref().map_or_else(|| address_text(self.remote), str::to_owned)
    }

    pub(in crate::establish) fn place(&self) -> String {
        self.address.as_deref().map_or_else(|| self.remote.to_string(), str::to_owned)
    }

    pub fn label(&self) -> String {
        let way =
            self.offer.as_ref().map(|offer| &*offer.id).or(self.link().map(|link| &*link.name));
        let via = way.map(|way| format!(" via {way}")).unwrap_or_default();
        match &self.target {
            Some(target) => format!("{} {target} through {}{via}", self.stack, self.place()),
            None => format!("{} {}{via}", self.stack, self.place()),
        }
    }
}

#[derive(Clone)]
pub struct Record {
    pub environment: Rc<Environment>,
    pub destination: Destination,
    pub sent_early_data: bool,
    pub began: Instant,
    pub lookups: Vec<Lookup>,
    pub candidates: Vec<Candidate>,
    /// What policy did to the candidates.
    pub notes: Vec<Note>,
    /// Set if the flow adds to what is known of its path.
    pub gauge: Option<Gauge>,
    /// How long the outcome cache keeps what the flow finds after its race.
    pub outcome_lifetime: Option<Duration>,
    /// Set for a rendezvous, which has no destination or candidates of the usual kind.
    pub meeting: Option<Rc<Meeting>>,
    /// Set for a socket that the program has handed over.
    pub adopted_as_client: Option<bool>,
}

impl Record {
    pub fn new(environment: &Rc<Environment>, destination: Destination, began: Instant) -> Self {
        let (lookups, candidates, notes) = Default::default();
        Self {
            environment: environment.clone(),
            destination,
            sent_early_data: false,
            began,
            lookups,
            candidates,
            notes,
            gauge: None,
            outcome_lifetime: None,
            meeting: None,
            adopted_as_client: None,
        }
    }

    pub fn winner(&self) -> Option<&Candidate> {
        self.candidates.iter().find(|candidate| matches!(candidate.fate, Fate::Won))
    }

    /// Set if the winner is on a path that its transport has offered.
    pub fn choice(&self) -> Option<&PathChoice> {
        self.winner()?.choice.as_deref()
    }

    /// Under which that path is measured.
    pub fn offered_ends(&self) -> Option<Ends> {
        Some(Ends::named(&self.choice()?.current().id, self.winner()?.address.as_ref()?))
    }

    /// Where a clone connects to, once `stack` has connected to `remote`.
    pub fn pinned_to(&self, stack: &Stack, remote: Option<SocketAddr>) -> Destination {
        Destination {
            pinned: remote.map(|remote| (stack.clone(), remote)),
            pinned_target: self.winner().and_then(|winner| winner.target.clone()),
            ..self.destination.clone()
        }
    }

    /// A firewall that stops a transport does so for every address of the destination.
    pub fn note_stall(&self, is_stalled: bool, now: Instant) {
        if let Some(choice) = self.choice() {
            return choice.note_stall(is_stalled);
        }
        let Some((winner, lifetime)) = self.winner().zip(self.outcome_lifetime) else { return };
        let Some(own) = winner.key() else { return };
        let mut outcomes = self.environment.outcomes.borrow_mut();
        let is_alike = |other: &&Candidate| other.device() == winner.device();
        for key in self.candidates.iter().filter(is_alike).filter_map(Candidate::key) {
            match is_stalled {
                _ if (key.transport, key.secure) != (own.transport, own.secure) => {}
                true => outcomes.stalled(key, now + lifetime),
                false => outcomes.recovered(&key, now),
            }
        }
    }

    /// When `initiateTimeout` runs out.
    pub fn give_up_at(&self, properties: &PropertySet) -> Option<Instant> {
        properties.time(Id::InitiateTimeout).map(|timeout| self.began + timeout)
    }

    pub fn offset(&self, time: Instant) -> u64 {
        time.saturating_duration_since(self.began).as_micros() as u64
    }
}
