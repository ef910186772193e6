//! The SDP offer and answer of a WebRTC connection with data channels alone (RFC 8841, RFC 8842, RFC 9429).

use std::net::Ipv4Addr;

use sdp_types::{Attribute, Connection, Media, Origin, Session, Time};

use super::signal::{self, Signal};
use crate::error::{Code, Error, Result, fail};
use crate::text;

const LONGEST: usize = 256 * 1024;
const PROTOCOL: &str = "UDP/DTLS/SCTP";
/// That of the drafts, which some peers still offer.
const OLD_PROTOCOL: &str = "DTLS/SCTP";
const FORMAT: &str = "webrtc-datachannel";
pub const SCTP_PORT: u16 = 5000;
/// Where the peer names none.
const USUAL_MAX_MESSAGE: usize = 64 * 1024;

/// What the peer's description says of the connection above ICE.
#[derive(Clone, PartialEq)]
pub struct Terms {
    /// SHA-256 digests, one of which is that of its certificate.
    pub fingerprints: Vec<Vec<u8>>,
    /// Whether this end is the client of DTLS.
    pub is_client: bool,
    pub sctp_port: u16,
    pub max_message: usize,
}

/// Both ends' parts of the negotiation.
pub struct Descriptions {
    fingerprints: Vec<[u8; 32]>,
    max_message: usize,
    session_id: u64,
    /// The peer's last offer or answer, without attributes; and the place of its data channels.
    sections: Vec<Media>,
    place: usize,
    is_bundled: bool,
    /// The peer's offer is later than any of ours.
    pub is_answering: bool,
    pub terms: Option<Terms>,
}

fn value<'a>(attributes: &'a [Attribute], name: &'a str) -> impl Iterator<Item = &'a str> {
    attributes
        .iter()
        .filter(move |each| each.attribute == name)
        .filter_map(|each| each.value.as_deref())
}

fn section(media: &str, protocol: &str, format: &str, mid: Option<&str>) -> Media {
    Media {
        media: media.into(),
        port: 0,
        num_ports: None,
        proto: protocol.into(),
        fmt: format.into(),
        media_title: None,
        connections: vec![Connection::from_ip_addr(Ipv4Addr::UNSPECIFIED)],
        bandwidths: Vec::new(),
        key: None,
        attributes: mid.map(|mid| Attribute::with_value("mid", mid)).into_iter().collect(),
    }
}

fn terms(attributes: &[Attribute], media: &Media) -> Result<Terms> {
    let digest = |text: &str| {
        let (hash, digits) = text.split_once(' ')?;
        text::from_hex(digits.trim())
            .filter(|bytes| hash.eq_ignore_ascii_case("sha-256") && bytes.len() == 32)
    };
    let fingerprints: Vec<_> = value(attributes, "fingerprint").filter_map(digest).collect();
    if fingerprints.is_empty() {
        fail!(Security, "the description has no a=fingerprint with sha-256");
    }
    let number =
        |name| value(attributes, name).next().and_then(|text| text.trim().parse::<usize>().ok());
    let port = number("sctp-port").or(media.fmt.parse().ok()).and_then(|port| port.try_into().ok());
    Ok(Terms {
        fingerprints,
        is_client: value(attributes, "setup").next().is_some_and(|role| role != "active"),
        sctp_port: port.unwrap_or(SCTP_PORT),
        max_message: match number("max-message-size") {
            Some(0) => usize::MAX,
            size => size.unwrap_or(USUAL_MAX_MESSAGE),
        },
    })
}

impl Descriptions {
    /// Takes the digests of our certificates, and the longest message that we receive.
    pub fn new(fingerprints: Vec<[u8; 32]>, max_message: usize) -> Self {
        Self {
            fingerprints,
            max_message,
            session_id: fastrand::u64(..1 << 62),
            sections: vec![section("application", PROTOCOL, FORMAT, Some("0"))],
            place: 0,
            is_bundled: true,
            is_answering: false,
            terms: None,
        }
    }

    pub fn is_one(text: &str) -> bool {
        text.trim_start().starts_with("v=")
    }

    /// Returns what they are with the peer's description, and its lines for ICE.
    pub fn with_remote(&self, text: &str) -> Result<(Self, Vec<Signal>)> {
        if text.len() > LONGEST {
            fail!(BadArgument, "the description is longer than the limit of 256 KiB");
        }
        let session = Session::parse(text.trim().as_bytes()).map_err(|error| {
            Error::new(
                Code::BadArgument,
                format!("the description is not valid SDP: {}", text::quoted(&error.to_string())),
            )
        })?;
        let is_data = |media: &Media| {
            media.media == "application"
                && [PROTOCOL, OLD_PROTOCOL].contains(&&*media.proto)
                && (media.port != 0 || media.has_attribute("bundle-only"))
        };
        let Some(place) = session.medias.iter().position(is_data) else {
            fail!(
                Unable,
                "the description has no data channels; a browser must create one before its offer"
            );
        };
        let attributes = [&session.medias[place].attributes[..], &session.attributes].concat();
        let mut terms = terms(&attributes, &session.medias[place])?;
        if terms
            .fingerprints
            .iter()
            .any(|theirs| self.fingerprints.iter().any(|own| own[..] == theirs[..]))
            && session.origin.sess_id == self.session_id.to_string()
        {
            fail!(BadArgument, "this description is this flow's own, not its peer's");
        }
        if let Some(known) = &self.terms {
            if known.fingerprints != terms.fingerprints {
                fail!(Security, "the peer's fingerprint has changed, which needs a new flow");
            }
            terms.is_client = known.is_client;
        }
        let first = |name| attributes.iter().position(|each| each.attribute == name);
        if first("ice-ufrag").and(first("ice-pwd")).is_none() {
            fail!(BadArgument, "the description lacks a=ice-ufrag or a=ice-pwd");
        }
        let mut signals = Vec::new();
        for (place, Attribute { attribute, value }) in attributes.iter().enumerate() {
            match signal::parse_attribute(attribute, value.as_deref()) {
                Some(Ok(signal @ Some(Signal::Candidate(_)))) => signals.extend(signal),
                Some(Err(_)) if attribute == "candidate" => {}
                // That of the section overrides that of the session.
                Some(signal) if first(attribute) == Some(place) => signals.extend(signal?),
                _ => {}
            }
        }
        let bare = |media: &Media| {
            section(&media.media, &media.proto, &media.fmt, value(&media.attributes, "mid").next())
        };
        let new = Self {
            fingerprints: self.fingerprints.clone(),
            sections: session.medias.iter().map(bare).collect(),
            place,
            is_bundled: value(&session.attributes, "group")
                .any(|group| group.starts_with("BUNDLE")),
            is_answering: value(&attributes, "setup").next() == Some("actpass"),
            terms: Some(terms),
            ..*self
        };
        Ok((new, signals))
    }

    /// `ice` has the lines of ICE. Other sections than that of the data channels are declined.
    pub fn local(&self, version: u32, ice: impl Iterator<Item = String>) -> String {
        let origin = Origin::with_ip_addr(self.session_id, version.into(), Ipv4Addr::UNSPECIFIED);
        let mut session = Session::new(origin, "-");
        session.times = vec![Time::new(0, 0)];
        session.medias = self.sections.clone();
        let data = &mut session.medias[self.place];
        if let Some(mid) = value(&data.attributes, "mid").next().filter(|_| self.is_bundled) {
            session.attributes.push(Attribute::with_value("group", format!("BUNDLE {mid}")));
        }
        data.port = 9;
        data.add_attribute_with_value("ice-options", "trickle");
        for line in ice {
            match line.split_once(':') {
                Some((name, value)) => data.add_attribute_with_value(name, value),
                None => data.add_attribute_from_str(line),
            }
        }
        for digest in &self.fingerprints {
            let pairs: Vec<_> = digest.iter().map(|byte| format!("{byte:02X}")).collect();
            data.add_attribute_with_value("fingerprint", format!("sha-256 {}", pairs.join(":")));
        }
        let role = match self.terms.as_ref().filter(|_| self.is_answering) {
            None => "actpass",
            Some(terms) if terms.is_client => "active",
            Some(_) => "passive",
        };
        data.add_attribute_with_value("setup", role);
        if data.proto == OLD_PROTOCOL {
            data.fmt = SCTP_PORT.to_string();
            data.add_attribute_with_value("sctpmap", format!("{SCTP_PORT} {FORMAT} 1024"));
        } else {
            data.add_attribute_with_value("sctp-port", SCTP_PORT);
        }
        data.add_attribute_with_value("max-message-size", self.max_message);
        let mut text = Vec::new();
        // Writing to memory cannot fail.
        let _ = session.write(&mut text);
        String::from_utf8_lossy(&text).into()
    }
}
