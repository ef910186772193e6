//! Finds the properties that a program has set to no effect.

use serde_json::{Value as Json, json};

use crate::establish::select::Stack;
use crate::properties::{Id, Preference, PropertySet, Value};
use crate::transport::SocketKind;

/// Why another property cancels this one, if one does.
fn cancelled(id: Id, properties: &PropertySet) -> Option<&'static str> {
    use Id::*;
    let (is_cancelled, reason) = match id {
        KeepAliveTimeout | KeepAlive if properties.keep_alive().is_some() => return None,
        KeepAliveTimeout if properties.time(id).is_none() => return None,
        KeepAliveTimeout if properties.preference(KeepAlive).avoids_or_prohibits() => {
            (true, "keepAlive is \"avoid\" or \"prohibit\"")
        }
        KeepAliveTimeout => (true, "connTimeout is shorter"),
        KeepAlive => (
            properties.preference(id).wants(),
            "keepAliveTimeout is \"disabled\", or longer than connTimeout",
        ),
        TcpUserTimeoutValue if properties.time(ConnTimeout).is_some() => {
            (true, "connTimeout takes its place")
        }
        TcpUserTimeoutValue => (
            properties.effective(TcpUserTimeoutEnabled) == Value::Bool(false),
            "tcp.userTimeoutEnabled is false",
        ),
        TcpUserTimeoutEnabled => {
            (!properties.is_set(TcpUserTimeoutValue), "tcp.userTimeoutValue is not set")
        }
        MsgChecksumLen => (properties.insists_on(FullChecksumSend), "fullChecksumSend is required"),
        RecvChecksumLen => {
            (properties.insists_on(FullChecksumRecv), "fullChecksumRecv is required")
        }
        MultipathPolicy => (properties.is(Multipath, "disabled"), "multipath is \"disabled\""),
        PolicyTimeout => (!properties.is_set(PolicyManager), "policyManager is not set"),
        TurnUsername | TurnPassword | TurnTrustAnchors => {
            (properties.list(TurnServers).is_empty(), "ice.turnServers is not set")
        }
        _ if Id::security_parameters().contains(&id)
            && matches!(properties.security(), Preference::Ignore | Preference::Prohibit) =>
        {
            (!properties.flag(StartTls), "security is off")
        }
        TicketStore | MaxCachedSessions => {
            (properties.flag(IsolateSession), "isolateSession is true")
        }
        TrustAnchors | RevocationLists => (!properties.flag(Verification), "verification is false"),
        _ => return None,
    };
    is_cancelled.then_some(reason)
}

/// Whether the stack has any use for the property.
fn acts_on(id: Id, stack: &Stack, properties: &PropertySet) -> bool {
    use Id::*;
    let own = stack.capabilities();
    let is_mptcp = matches!(own.socket_kind, Some(SocketKind::Mptcp));
    let is_tcp = is_mptcp || matches!(own.socket_kind, Some(SocketKind::Tcp));
    let is_sctp = own.name.starts_with("SCTP");
    let has_ip = !own.has_own_addresses;
    match (id, id.name().split_once('.').map(|(protocol, _)| protocol)) {
        (TcpUserTimeoutValue | TcpUserTimeoutEnabled, _) => is_tcp && !is_mptcp,
        (SctpUdpPort, _) => own.name == "SCTP/UDP",
        (_, Some("tcp")) => is_tcp,
        (_, Some("quic")) | (ConnScheduler, _) => own.has_own_security(),
        (_, Some("sctp")) => is_sctp,
        (_, Some("unix")) => own.name == "UNIX",
        (_, Some("webrtc")) => own.has_data_channels,
        (ConnTimeout, _) => stack.can_have(Reliability) && !is_mptcp,
        (HopLimit, _) => has_ip && !is_mptcp,
        (Dscp | Interface | Pvd | UseTemporaryLocalAddress, _) => has_ip,
        (Ecn | MsgCapacityProfile, _) => has_ip && own.connectionless,
        (KeepAlive | PerMsgReliability | SoftErrorNotify | Multihoming, _) => {
            stack.can_have(id) || !properties.preference(id).wants()
        }
        // Where it is true and cannot hold, writes are refused.
        (MsgReliable, _) => {
            properties.flag(id)
                || stack.can_have(PerMsgReliability)
                || !stack.must_have(Reliability)
        }
        (KeepAliveTimeout, _) => stack.can_have(KeepAlive),
        (CongestionAlgorithm, _) => is_tcp || own.has_own_security(),
        (MsgChecksumLen | RecvChecksumLen, _) => !stack.must_have(FullChecksumSend),
        (Multipath | MultipathPolicy | AdvertisesAltaddr, _) => {
            stack.can_have(Multipath) || stack.can_have(Multihoming)
        }
        (StreamCount, _) => stack.can_have(Multistreaming) && !own.has_data_channels,
        (HandshakeTimeout, _) => {
            stack.needs_agent(properties)
                || properties.flag(ProxyProtocol)
                || properties.has_framer()
                || is_sctp
        }
        (RecvQueueLimit, _) => own.max_message.is_some() || own.has_own_security(),
        (AllowRenegotiation | AllowTruncation, _) => {
            stack.needs_agent(properties) && own.max_message.is_none() && !own.has_own_security()
        }
        (GroupConnLimit, _) => stack.can_have(Multistreaming),
        _ => stack.needs_agent(properties) || !Id::security_parameters().contains(&id),
    }
}

/// What a connection has come to be.
pub struct Outcome<'a> {
    pub stack: &'a Stack,
    /// The congestion controller in use.
    pub algorithm: Option<Json>,
    pub is_client: bool,
    pub is_rendezvous: bool,
}

impl Outcome<'_> {
    fn objection(&self, id: Id, properties: &PropertySet) -> Option<String> {
        use Id::*;
        let is_for_listeners = matches!(
            id,
            NewConnectionLimit
                | MaxHandshakes
                | MaxPeers
                | MulticastSources
                | ReusePort
                | TransparentProxy
                | ClientAuthentication
                | TicketKeys
                | UnixMode
                | QuicRetryThreshold
        );
        if id.name().starts_with("ice.") && !self.is_rendezvous {
            Some("it is for a rendezvous".into())
        } else if is_for_listeners && self.is_client && !self.is_rendezvous {
            Some("it is for a listener".into())
        } else if id == Alpn
            && properties.is_set(QuicAlpn)
            && self.stack.capabilities().has_own_security()
        {
            Some("quic.alpn takes its place".into())
        } else if id == CongestionAlgorithm
            && let Some(used) = self.algorithm.as_ref().and_then(Json::as_str)
            && properties.text(id).is_some_and(|asked| !asked.eq_ignore_ascii_case(used))
        {
            Some(format!("it is not available, and {used} stands in"))
        } else {
            (!acts_on(id, self.stack, properties))
                .then(|| format!("{} has no use for it", self.stack))
        }
    }
}

/// Each with its reason. Until there is an `outcome`, they are those that another property cancels.
pub fn ineffective(properties: &PropertySet, outcome: Option<&Outcome<'_>>) -> Json {
    let asks_for_something = |&id: &Id| {
        properties.is_explicit(id)
            && (id.is_secret() || *properties.get(id) != id.definition().default)
    };
    let entry = |id: Id| {
        let reason = cancelled(id, properties)
            .map(String::from)
            .or_else(|| outcome?.objection(id, properties))?;
        Some(json!({"property": id.name(), "reason": reason}))
    };
    Id::ALL.iter().copied().filter(asks_for_something).filter_map(entry).collect()
}
