//! The transports of a context, and what each can do.

use std::rc::Rc;

use serde_json::{Value as Json, json};

use super::{Transport, quic, sctp, tcp, udp, unix};
use crate::properties::Id;

/// In order of rank, where the properties leave a tie.
pub fn built_in() -> Vec<Rc<dyn Transport>> {
    let [quic_streams, quic_datagrams] = quic::Quic::both();
    vec![
        Rc::new(quic_streams),
        Rc::new(tcp::Tcp::default()),
        Rc::new(udp::Udp::default()),
        Rc::new(quic_datagrams),
        Rc::new(tcp::Tcp::multipath()),
        Rc::new(udp::Udp::lite()),
        Rc::new(sctp::Kernel::default()),
        Rc::new(sctp::OverUdp),
        Rc::new(unix::Unix::Stream),
        Rc::new(unix::Unix::Packets),
        Rc::new(unix::Unix::Datagrams),
        Rc::new(sctp::WebRtc),
    ]
}

fn names(ids: &[Id]) -> Vec<&'static str> {
    ids.iter().filter(|&&id| id != Id::Security).map(|id| id.name()).collect()
}

pub fn describe(transport: &dyn Transport) -> Json {
    let capabilities = transport.capabilities();
    let (status, reason) = match transport.status() {
        Ok(()) => ("available", None),
        Err(error) if error.is_would_block() => ("checking", None),
        Err(error) => ("unavailable", Some(error.to_string())),
    };
    json!({
        "name": capabilities.name,
        "status": status,
        "reason": reason,
        "provides": names(capabilities.provides),
        "offers": names(capabilities.offers),
        "maxMessage": capabilities.max_message,
        "security": capabilities.security_name(),
    })
}

#[test]
fn the_manuals_table_is_current() {
    let mut table = String::from(
        "| Transport | Carries | Secured by | Always has | Has on request |\n|---|---|---|---|---|\n",
    );
    for transport in built_in() {
        let all = transport.capabilities();
        let messages = all.max_message.map(|most| format!("Messages of up to {most} bytes"));
        table += &format!(
            "| {} | {} | {} | {} | {} |\n",
            all.name,
            messages.unwrap_or("A byte stream".into()),
            all.security_name().unwrap_or("Nothing"),
            names(all.provides).join(", "),
            names(all.offers).join(", "),
        );
    }
    crate::generated::check_section("docs/transports.md", &table);
}
