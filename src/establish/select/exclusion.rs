//! Why a stack does not fit a flow's properties. Every flow rules some out, and few are asked why, so
//! the usual reasons become text only when they are shown.

use std::fmt::{self, Display};

use super::{SELECTION, Stack};
use crate::properties::{Id, Preference, PropertySet};

/// The ways in which a selection property can conflict with a stack.
const CONFLICTS: [(&str, &str); 4] = [
    ("lacks", "required"),
    ("has", "prohibited"),
    ("lacks", "required by default"),
    ("has", "prohibited by default"),
];

pub enum Reason {
    Unlisted,
    AlwaysSecure,
    NeverSecure,
    CannotPassProxy,
    /// For each of `SELECTION`, its place in `CONFLICTS`.
    Conflicts {
        is_listed: bool,
        kinds: [Option<u8>; SELECTION.len()],
    },
    Other(String),
}

impl Reason {
    pub fn against(stack: &Stack, properties: &PropertySet) -> Option<Self> {
        let capabilities = stack.capabilities();
        let starts_tls = properties.flag(Id::StartTls);
        if let Some(id) =
            [Id::StartTls, Id::ProxyProtocol].into_iter().find(|&id| properties.flag(id))
            && (capabilities.has_own_security() || capabilities.max_message.is_some())
        {
            return Some(Self::Other(format!("is no bare byte stream, which {} needs", id.name())));
        }
        if starts_tls && properties.security() == Preference::Prohibit {
            return Some(Self::Other("cannot have startTls where security is prohibited".into()));
        }
        if !stack.secure && capabilities.has_own_security() {
            return Some(Self::AlwaysSecure);
        }
        if stack.secure && !capabilities.can_be_secured() {
            return Some(Self::NeverSecure);
        }
        // Its listener is on another port than the program gives, and few peers have it.
        if stack.secure && capabilities.runs_over_dtls && !properties.names_transport(stack.name())
        {
            return Some(Self::Other(
                "cannot be secured unless the program names it in \"transport\"".into(),
            ));
        }
        let insecure = || {
            let protocol = (stack.secure || starts_tls).then(|| capabilities.security())?;
            Some(format!("needs {}, which {}", protocol.name(), protocol.objection(properties)?))
        };
        let unavailable = || {
            let error = stack.transport.status().err().filter(|error| !error.is_would_block())?;
            Some(format!("is not available on this host: {error}"))
        };
        Self::conflicts(stack, properties).or_else(|| {
            insecure()
                .or_else(|| stack.transport.objection(properties))
                .or_else(unavailable)
                .map(Self::Other)
        })
    }

    fn conflicts(stack: &Stack, properties: &PropertySet) -> Option<Self> {
        let is_listed = !properties.list(Id::Transport).is_empty();
        let kinds = SELECTION.map(|id| {
            let by_default = if properties.is_explicit(id) { 0 } else { 2 };
            match properties.preference(id) {
                _ if is_listed && !properties.is_explicit(id) => None,
                Preference::Require if !stack.can_have(id) => Some(by_default),
                Preference::Prohibit if stack.must_have(id) => Some(by_default + 1),
                _ => None,
            }
        });
        kinds.iter().any(Option::is_some).then_some(Self::Conflicts { is_listed, kinds })
    }
}

impl Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Unlisted => f.write_str("is not in the transport list"),
            Self::AlwaysSecure => f.write_str("is always secure, and security is off"),
            Self::NeverSecure => f.write_str("cannot be secured"),
            Self::CannotPassProxy => f.write_str("cannot pass the proxy, which relays only TCP"),
            Self::Other(text) => f.write_str(text),
            Self::Conflicts { is_listed, kinds } => {
                let clause = |(kind, (verb, why))| {
                    let ids =
                        SELECTION.iter().zip(kinds).filter(|(_, found)| **found == Some(kind));
                    let names: Vec<_> = ids.map(|(id, _)| id.name()).collect();
                    (!names.is_empty()).then(|| format!("{verb} {} ({why})", names.join(", ")))
                };
                let clauses: Vec<_> = (0..).zip(CONFLICTS).filter_map(clause).collect();
                let subject = if *is_listed { "is in the transport list but " } else { "" };
                write!(f, "{subject}{}", clauses.join(" and "))
            }
        }
    }
}
