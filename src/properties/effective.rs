//! What a set of properties comes to, where several of them have a say.

use std::time::Duration;

use super::proxy_url::without_password;
use super::table::Id;
use super::value::{Preference, Value};

use super::set::PropertySet;

impl PropertySet {
    pub fn security(&self) -> Preference {
        let implied = || {
            self.implies_security
                || self.list(Id::Transport).iter().any(|name| name == "QUIC")
                || Id::security_parameters().iter().any(|&id| self.is_set(id))
        };
        if !self.is_set(Id::Security) && implied() {
            Preference::Require
        } else {
            self.preference(Id::Security)
        }
    }

    /// Whether a list of `Choices` has `name`; an empty one has all.
    pub fn allows(&self, id: Id, name: &str) -> bool {
        self.list(id).is_empty() || self.list(id).iter().any(|listed| listed == name)
    }

    /// Whether `interface` or `pvd` rules any interface out.
    pub fn restricts_links(&self) -> bool {
        [Id::Interface, Id::Pvd]
            .iter()
            .flat_map(|&id| self.ranked(id))
            .any(|(_, wish)| wish.is_strict())
    }

    /// Whether a client may open paths of its own accord.
    pub fn seeks_paths(&self) -> bool {
        self.is(Id::Multipath, "active")
    }

    /// Whether the first flow of a multiplexed connection stands for the connection, and has no stream.
    pub fn has_explicit_streams(&self) -> bool {
        self.is(Id::QuicStreamMode, "explicit")
    }

    #[inline]
    pub fn can_send(&self) -> bool {
        !self.is_set(Id::Direction) || !self.has_direction("unidirectional receive")
    }

    #[inline]
    pub fn can_receive(&self) -> bool {
        !self.is_set(Id::Direction) || !self.has_direction("unidirectional send")
    }

    #[cold]
    fn has_direction(&self, word: &str) -> bool {
        self.is(Id::Direction, word)
    }

    /// The value in force, for a property whose default depends on others.
    pub fn effective(&self, id: Id) -> Value {
        match id {
            Id::TcpUserTimeoutChangeable if self.number(Id::ConnTimeout).is_some() => {
                Value::Bool(false)
            }
            _ if id.is_secret() && self.is_set(id) => {
                Value::List(vec!["secret".into(); self.list(id).len()])
            }
            Id::Proxy if self.is_set(id) => {
                Value::Text(without_password(self.text(id).unwrap_or_default()))
            }
            _ if self.is_set(id) => self.get(id).clone(),
            Id::Security => Value::Pref(self.security()),
            Id::Dscp => Value::Int(self.dscp().into()),
            Id::TcpNoDelay => Value::Bool(self.has_no_delay()),
            Id::TcpUserTimeoutEnabled => Value::Bool(self.is_set(Id::TcpUserTimeoutValue)),
            _ => self.get(id).clone(),
        }
    }

    /// `None` for the default.
    fn capacity_profile(&self) -> Option<&str> {
        self.is_set(Id::ConnCapacityProfile).then(|| self.text(Id::ConnCapacityProfile))?
    }

    /// Whether Nagle's algorithm is off.
    pub fn has_no_delay(&self) -> bool {
        match self.is_set(Id::TcpNoDelay) {
            true => self.flag(Id::TcpNoDelay),
            false => !matches!(self.capacity_profile(), Some("scavenger" | "capacity-seeking")),
        }
    }

    fn dscp(&self) -> u8 {
        match self.is_set(Id::Dscp) {
            true => self.number(Id::Dscp).unwrap_or(0) as u8,
            false => self.capacity_profile().map_or(0, profile_dscp),
        }
    }

    /// The traffic class byte of the IP header.
    pub fn traffic_class(&self) -> u8 {
        self.dscp() << 2
    }

    /// The same with the ECN code point, for transports that leave that to the application.
    pub fn datagram_class(&self) -> u8 {
        self.traffic_class()
            | u8::from(self.is(Id::Ecn, "ect1"))
            | u8::from(self.is(Id::Ecn, "ect0")) << 1
    }

    /// A partial checksum's `length`, unless the application has insisted on a `full` one.
    pub fn coverage(&self, length: Id, full: Id) -> Option<u16> {
        self.number(length).filter(|_| !self.insists_on(full)).map(|bytes| bytes as u16)
    }

    pub fn insists_on(&self, id: Id) -> bool {
        self.is_explicit(id) && self.preference(id) == Preference::Require
    }

    pub fn has_framer(&self) -> bool {
        self.has_own_framer
            || self.is_set(Id::Framer) && *self.get(Id::Framer) != Value::Word("none")
    }

    /// Congestion controllers to try, best first; none means the system's.
    pub fn congestion_algorithms(&self) -> Vec<&str> {
        match (self.text(Id::CongestionAlgorithm), self.capacity_profile()) {
            (Some(name), _) => vec![name],
            (_, Some("scavenger")) => vec!["lp", "cdg", "vegas"],
            (_, Some("low latency/interactive" | "low latency/non-interactive")) => vec!["bbr"],
            _ => Vec::new(),
        }
    }

    /// `Some(None)` means keep-alive with the transport's usual period.
    pub fn keep_alive(&self) -> Option<Option<Duration>> {
        let (preference, period) =
            (self.preference(Id::KeepAlive), self.time(Id::KeepAliveTimeout));
        let off = match period {
            Some(period) => self.time(Id::ConnTimeout).is_some_and(|timeout| period > timeout),
            None => !preference.wants() || self.is_explicit(Id::KeepAliveTimeout),
        };
        (!off && !preference.avoids_or_prohibits()).then_some(period)
    }
}

/// RFC 9622 section 8.1.6: LE, AF41, AF21, AF31 and AF11.
pub fn profile_dscp(profile: &str) -> u8 {
    match profile {
        "scavenger" => 1,
        "low latency/interactive" => 34,
        "low latency/non-interactive" => 18,
        "constant-rate streaming" => 26,
        "capacity-seeking" => 10,
        _ => 0,
    }
}
