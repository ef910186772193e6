//! What a transport can do, as data.

use std::cell::OnceCell;
use std::io;
use std::sync::{Mutex, PoisonError};

use super::adopted::SocketKind;
use crate::error::{Code, Error, Result};
use crate::properties::Id;
use crate::security::{MAX_DTLS_MESSAGE, Protocol};

#[derive(PartialEq)]
pub struct Capabilities {
    pub name: &'static str,
    /// Selection properties that always hold.
    pub provides: &'static [Id],
    /// Those that hold when asked for, so that prohibiting them rules nothing out.
    pub offers: &'static [Id],
    /// There is no handshake, so a candidate proves nothing by connecting.
    pub connectionless: bool,
    /// Unless it is named, it joins a race only when no usual transport fits.
    pub is_reserve: bool,
    /// Transports with the same cannot listen on one port number together.
    pub port_space: &'static str,
    /// The longest message on any path; `None` for a byte stream.
    pub max_message: Option<usize>,
    /// It takes the host's text, or `transportAddress`, in place of IP addresses.
    pub has_own_addresses: bool,
    /// It is used only where it is named, which asks for security. It gives way to an added transport of its name.
    pub is_only_by_name: bool,
    /// The longest message that a path must carry for it.
    pub least_mtu: usize,
    /// When it is secure, it runs over DTLS, which it starts by itself.
    pub runs_over_dtls: bool,
    /// Its flows are those of WebRTC, whose messages are text or binary.
    pub has_data_channels: bool,
    pub drops_empty_messages: bool,
    /// It can send on several paths at once.
    pub can_aggregate: bool,
    /// It can be the result of a rendezvous.
    pub can_meet: bool,
    /// What `taps_adopt` can give it.
    pub socket_kind: Option<SocketKind>,
}

impl Capabilities {
    pub const BYTE_STREAM: Self = Self {
        name: "",
        provides: &[
            Id::Reliability,
            Id::PreserveOrder,
            Id::CongestionControl,
            Id::FullChecksumSend,
            Id::FullChecksumRecv,
        ],
        offers: &[Id::ActiveReadBeforeSend],
        connectionless: false,
        is_reserve: true,
        port_space: "",
        max_message: None,
        has_own_addresses: false,
        is_only_by_name: false,
        least_mtu: 0,
        runs_over_dtls: false,
        has_data_channels: false,
        drops_empty_messages: false,
        can_aggregate: false,
        can_meet: false,
        socket_kind: None,
    };

    pub const RELIABLE_MESSAGES: Self = Self {
        provides: &[
            Id::Reliability,
            Id::PreserveMsgBoundaries,
            Id::PreserveOrder,
            Id::CongestionControl,
            Id::FullChecksumSend,
            Id::FullChecksumRecv,
        ],
        ..Self::BYTE_STREAM
    };

    /// What secures this transport.
    pub fn security(&self) -> Protocol {
        match self.max_message {
            _ if self.runs_over_dtls => Protocol::Dtls,
            _ if self.has_own_security() => Protocol::Quic,
            Some(_) => Protocol::Dtls,
            None => Protocol::Tls,
        }
    }

    /// It is always secure, and takes no layer for that.
    pub fn has_own_security(&self) -> bool {
        self.provides.contains(&Id::Security)
    }

    /// DTLS on top would drop a forged message, and so make a reliable transport lose it silently.
    pub fn can_be_secured(&self) -> bool {
        self.runs_over_dtls || !self.has_reliable_messages()
    }

    pub fn has_reliable_messages(&self) -> bool {
        self.max_message.is_some() && self.provides.contains(&Id::Reliability)
    }

    pub fn longest_message(&self, is_secure: bool) -> Option<usize> {
        self.max_message.map(|longest| {
            if is_secure && !self.runs_over_dtls { longest.min(MAX_DTLS_MESSAGE) } else { longest }
        })
    }

    /// Why a path or carrier with this MTU cannot serve, if it cannot.
    pub fn too_narrow(&self, mtu: Option<usize>) -> Option<String> {
        let mtu = mtu.filter(|&mtu| mtu < self.least_mtu)?;
        let (protocol, least) = (self.name.split('/').next()?, self.least_mtu);
        Some(format!(
            "is too narrow for {protocol}: it carries {mtu} bytes, and {least} are needed"
        ))
    }

    pub fn security_name(&self) -> Option<&'static str> {
        self.can_be_secured().then(|| self.security().name())
    }
}

/// Records and caches name transports beyond the life of a context, so each distinct description of an
/// added one is kept for good.
pub fn intern(name: &str, provides: &[Id]) -> (&'static str, &'static [Id]) {
    static KNOWN: Mutex<Vec<(&str, &[Id])>> = Mutex::new(Vec::new());
    let mut known = KNOWN.lock().unwrap_or_else(PoisonError::into_inner);
    known.iter().copied().find(|known| *known == (name, provides)).unwrap_or_else(|| {
        let new = (&*name.to_owned().leak(), &*provides.to_vec().leak());
        known.push(new);
        new
    })
}

/// Asks the kernel once whether it has a protocol.
#[derive(Default)]
pub struct Probe(OnceCell<Result<()>>);

impl Probe {
    pub fn check<T>(&self, open: impl FnOnce() -> io::Result<T>) -> Result<()> {
        if let Some(known) = self.0.get() {
            return known.clone();
        }
        let absent =
            [libc::EPROTONOSUPPORT, libc::ESOCKTNOSUPPORT, libc::ENOPROTOOPT, libc::EINVAL];
        match open() {
            Ok(_) => self.0.get_or_init(|| Ok(())).clone(),
            Err(error) if error.raw_os_error().is_some_and(|errno| absent.contains(&errno)) => {
                let error = Error::new(Code::Unable, "the kernel lacks it, or has it turned off");
                self.0.get_or_init(|| Err(error)).clone()
            }
            // A shortage shows, and is reported, when the transport is used.
            Err(_) => Ok(()),
        }
    }
}
