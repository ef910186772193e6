//! Turns the properties of a NEAT candidate, socket options among them, into those of a flow.

use serde_json::Value as Json;

use super::Property;
use crate::properties::{Id, Names, Setting, When, convert};

/// `so/<level>/<option>`, by name or by Linux's numbers. A name tells its level by itself.
fn socket_option(level: &str, option: &str, value: &Json) -> Option<(Id, Json)> {
    let number = value.as_i64().or(value.as_bool().map(i64::from));
    Some(match (level, option) {
        (_, "ip_tos" | "ipv6_tclass") | ("0", "1") | ("41", "67") => {
            (Id::Dscp, (number? >> 2).into())
        }
        (_, "tcp_nodelay") | ("6", "1") => (Id::TcpNoDelay, (number? != 0).into()),
        (_, "tcp_congestion") | ("6", "13") => (Id::CongestionAlgorithm, value.clone()),
        (_, "tcp_user_timeout") | ("6", "18") => (Id::TcpUserTimeoutValue, value.clone()),
        (_, "tcp_keepidle") | ("6", "4") => {
            (Id::KeepAliveTimeout, number?.saturating_mul(1000).into())
        }
        _ => return None,
    })
}

/// `None` for what means nothing to a flow that is already racing.
pub fn setting(key: &str, property: &Property) -> Option<Setting> {
    let (id, value) = match key.strip_prefix("so/").and_then(|rest| rest.split_once('/')) {
        Some((level, option)) => socket_option(level, option, &property.value())?,
        None => (Id::find(key)?, property.value()),
    };
    (id.definition().when == When::Always || id == Id::RaceDelay).then_some(())?;
    let (value, _) = convert(id.definition(), &value, &Names::default()).ok()?;
    Some(Setting { id, value, precedence: property.precedence, place: key.into() })
}
