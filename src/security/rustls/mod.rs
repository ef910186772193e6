//! TLS with rustls, without I/O.

mod adapters;
mod aead;
mod config;
mod errors;
mod key_updates;
mod records;
mod suites;

use std::collections::VecDeque;
use std::io::{self, IoSlice, Read, Write};
use std::rc::Rc;
use std::sync::Arc;
use std::task::Poll;

use rustls::server::{Accepted, Acceptor};
use rustls::{ClientConnection, Connection, HandshakeKind, PeerMisbehaved, ProtocolVersion};

use super::engine::Engine;
use super::negotiation::Negotiation;
use super::{Summary, boring, failure};
use crate::error::{Error, Result};
pub use config::Config;
use records::Records;

enum State {
    /// A server reads the ClientHello, of which it keeps a copy,
    Listening(Box<Acceptor>, Vec<u8>),
    /// and may have to wait for an identity to answer it with.
    Choosing(Box<Accepted>),
    Running(Box<Connection>),
    /// With the alert that is still to be sent.
    Failed(Vec<u8>),
    /// rustls has refused this ClientHello, and BoringSSL may not.
    Declined {
        hello: Vec<u8>,
        alert: Vec<u8>,
    },
}

pub struct Session {
    state: State,
    negotiation: Rc<Negotiation>,
    /// Set while output waits for the application's verdict on the peer.
    is_held: bool,
    /// The bytes that rustls has to send, as of the last call that could change that.
    pending: usize,
    /// On a server, early data that has not been read.
    early: VecDeque<u8>,
    records: Records,
}

impl Session {
    pub fn new(negotiation: Rc<Negotiation>) -> Result<Self> {
        let state = match negotiation.peer() {
            None => State::Listening(Box::default(), Vec::new()),
            Some(name) => {
                let connection = ClientConnection::new(config::client(&negotiation)?, name.clone());
                running(connection.map_err(|error| describe(&negotiation, error, true))?.into())
            }
        };
        Ok(Self {
            state,
            negotiation,
            is_held: false,
            pending: 0,
            early: VecDeque::new(),
            records: Records::default(),
        })
    }

    /// Processes what was fed.
    fn process(&mut self) -> Result<()> {
        let State::Running(connection) = &mut self.state else { return Ok(()) };
        let state = connection.process_new_packets();
        if connection.handshake_kind().is_some() {
            self.negotiation.suspects_session.set(false);
        }
        // Also if that failed, as the client's certificate may already be queued.
        self.is_held |= !self.negotiation.is_server()
            && self.negotiation.owes_verdict()
            && connection.peer_certificates().is_some();
        if let Connection::Server(server) = &mut **connection
            && let Some(mut early) = server.early_data()
        {
            io::copy(&mut early, &mut self.early)?;
        }
        // After a failure there is no count, but there may be an alert.
        self.pending = state
            .as_ref()
            .map_or(connection.wants_write().into(), |state| state.tls_bytes_to_write());
        let is_handshaking = connection.is_handshaking();
        state.map(drop).map_err(|error| describe(&self.negotiation, error, is_handshaking))
    }

    /// The length of the next piece of plaintext; 0 after close_notify.
    fn next_piece(&mut self) -> Option<usize> {
        let State::Running(connection) = &mut self.state else { return None };
        if !self.early.is_empty() {
            return Some(self.early.len());
        }
        connection.reader().into_first_chunk().ok().map(<[u8]>::len)
    }

    fn connection(&self) -> Option<&Connection> {
        if let State::Running(connection) = &self.state { Some(connection) } else { None }
    }

    fn refuse(
        &mut self,
        (error, mut alert): (rustls::Error, rustls::server::AcceptedAlert),
    ) -> Error {
        let mut bytes = Vec::new();
        // Writing to a Vec cannot fail.
        let _ = alert.write_all(&mut bytes);
        let has_odd_name = error == PeerMisbehaved::ServerNameMustContainOneHostName.into();
        self.state = match &mut self.state {
            State::Listening(_, hello) if has_odd_name => {
                State::Declined { hello: std::mem::take(hello), alert: bytes }
            }
            _ => State::Failed(bytes),
        };
        describe(&self.negotiation, error, true)
    }

    fn answer_hello(&mut self) -> Result<()> {
        if let State::Listening(acceptor, _) = &mut self.state {
            match acceptor.accept() {
                Ok(None) => {}
                Ok(Some(accepted)) => self.state = State::Choosing(Box::new(accepted)),
                Err(refusal) => return Err(self.refuse(refusal)),
            }
        }
        let State::Choosing(accepted) = &self.state else { return Ok(()) };
        let hello = accepted.client_hello();
        self.negotiation.note_suites(hello.cipher_suites().iter().map(|&suite| suite.into()));
        let Poll::Ready(identity) =
            self.negotiation.identity(hello.server_name(), hello.signature_schemes())
        else {
            return Ok(());
        };
        // Without an identity, rustls makes the alert.
        let config = config::server(
            &self.negotiation,
            identity.as_ref().ok().cloned().flatten(),
            hello.named_groups().unwrap_or_default(),
        )?;
        if let State::Choosing(accepted) =
            std::mem::replace(&mut self.state, State::Failed(Vec::new()))
        {
            match accepted.into_connection(Arc::new(config)) {
                Ok(connection) => self.state = running(connection.into()),
                Err(refusal) => {
                    let error = self.refuse(refusal);
                    return Err(identity.err().unwrap_or(error));
                }
            }
        }
        Ok(())
    }
}

fn running(mut connection: Connection) -> State {
    // The channel bounds what it writes.
    connection.set_buffer_limit(None);
    State::Running(Box::new(connection))
}

impl Engine for Session {
    fn feed(&mut self, bytes: &[u8]) -> Result<usize> {
        let is_full = self.is_held || self.next_piece().is_some();
        let mut run = &bytes[..{ self.records }.follow(bytes)];
        let taken = match &mut self.state {
            State::Listening(acceptor, hello) => {
                acceptor.read_tls(&mut run).inspect(|&taken| hello.extend(&bytes[..taken]))
            }
            State::Running(connection) if !is_full => connection.read_tls(&mut run),
            _ => return Ok(0),
        };
        self.records.follow(&bytes[..*taken.as_ref().unwrap_or(&0)]);
        let processed = self.process();
        if let State::Running(connection) = &mut self.state {
            key_updates::reset_count(connection, self.records.is_between_records());
        }
        processed?;
        taken.map_err(|error| failure(error.to_string()))
    }

    fn has_refused_renegotiation(&self) -> bool {
        let version = self.connection().and_then(|connection| connection.protocol_version());
        self.records.is_renegotiating() && version == Some(ProtocolVersion::TLSv1_2)
    }

    fn successor(&mut self) -> Option<Box<dyn Engine>> {
        let State::Declined { hello, .. } = &self.state else { return None };
        let mut engine = boring::engine(&self.negotiation).ok()?;
        engine.feed(hello).ok().map(|_| engine)
    }

    fn handshake(&mut self) -> Result<bool> {
        self.answer_hello()?;
        self.process()?;
        let State::Running(connection) = &mut self.state else { return Ok(false) };
        // Early data is worth having only if it can be answered before the handshake ends.
        let (chain, is_done) = (
            connection.peer_certificates(),
            !connection.is_handshaking() || !self.early.is_empty(),
        );
        let is_deferred = self.negotiation.profile.credentials.asks_trust;
        let is_resumed = connection.handshake_kind() == Some(HandshakeKind::Resumed);
        if is_done && !is_deferred && !is_resumed {
            return Ok(true);
        }
        if !is_done && (!is_deferred || chain.is_none()) {
            return Ok(false);
        }
        // rustls cannot pause, so it has gone ahead. Its next flight, which may hold a client's
        // certificate, stays here until the verdict.
        let verdict = self.negotiation.conclude(chain.unwrap_or_default(), is_resumed);
        self.is_held = !matches!(verdict, Ok(true));
        if verdict.is_err() && self.negotiation.is_server() {
            // The client may think that it is connected, and only an alert shows it otherwise.
            // rustls has no call to send one, but answers a forged record with one.
            let forged = [&[23, 3, 3, 0, 32][..], &[0; 32]].concat();
            self.is_held = connection.read_tls(&mut &forged[..]).is_err() || self.process().is_ok();
        }
        verdict.map(|trusted| trusted && is_done)
    }

    fn has_plaintext(&mut self) -> Result<bool> {
        Ok(self.next_piece().is_some_and(|length| length > 0))
    }

    fn peer_has_closed(&mut self) -> bool {
        self.next_piece() == Some(0)
    }

    fn read(&mut self, buffer: &mut [u8]) -> usize {
        if self.has_early_data() {
            return self.early.read(buffer).unwrap_or(0);
        }
        if let State::Running(connection) = &mut self.state {
            connection.reader().read(buffer).unwrap_or(0)
        } else {
            0
        }
    }

    fn write(&mut self, parts: &[IoSlice<'_>]) -> Result<usize> {
        let State::Running(connection) = &mut self.state else { return Ok(0) };
        let taken = connection.writer().write_vectored(parts)?;
        self.process().map(|()| taken)
    }

    fn write_early(&mut self, data: &[u8]) -> usize {
        let State::Running(connection) = &mut self.state else { return 0 };
        let Connection::Client(client) = &mut **connection else { return 0 };
        client
            .early_data()
            .filter(|_| !data.is_empty())
            .and_then(|mut early| early.write(data).ok())
            .unwrap_or(0)
    }

    fn is_early_data_accepted(&self) -> bool {
        matches!(self.connection(), Some(Connection::Client(client)) if client.is_early_data_accepted())
    }

    fn has_early_data(&self) -> bool {
        !self.early.is_empty()
    }

    fn has_peer_certificate(&self) -> bool {
        self.connection().is_some_and(|connection| connection.peer_certificates().is_some())
    }

    fn close(&mut self) {
        if let State::Running(connection) = &mut self.state {
            connection.send_close_notify();
        }
        // A failure has been reported already.
        let _ = self.process();
    }

    fn pending_output(&self) -> usize {
        match &self.state {
            State::Running(_) if !self.is_held => self.pending,
            State::Failed(alert) | State::Declined { alert, .. } => alert.len(),
            _ => 0,
        }
    }

    fn send_output(&mut self, sink: &mut dyn Write) -> io::Result<usize> {
        match &mut self.state {
            State::Running(connection) => connection.write_tls(sink).inspect(|&sent| {
                self.pending =
                    self.pending.saturating_sub(sent).max(connection.wants_write().into());
            }),
            State::Failed(alert) | State::Declined { alert, .. } => {
                sink.write(&std::mem::take(alert))
            }
            _ => Ok(0),
        }
    }

    fn summary(&self) -> Option<Summary> {
        let connection = self.connection()?;
        let is_modern = connection.protocol_version()? == ProtocolVersion::TLSv1_3;
        Some(Summary {
            protocol: if is_modern { "TLS 1.3" } else { "TLS 1.2" }.into(),
            cipher: config::suite_name(connection.negotiated_cipher_suite()?),
            group: connection.negotiated_key_exchange_group().map(|group| group.name().into()),
            alpn: connection.alpn_protocol().unwrap_or_default().into(),
            server_name: match connection {
                Connection::Server(server) => server.server_name().map(str::to_owned),
                Connection::Client(_) => self.negotiation.peer().map(|name| name.to_str().into()),
            },
            chain: connection.peer_certificates().unwrap_or_default().into(),
            resumed: connection.handshake_kind() == Some(HandshakeKind::Resumed),
        })
    }
}

fn describe(negotiation: &Negotiation, error: rustls::Error, is_handshaking: bool) -> Error {
    let is_certificate = matches!(error, rustls::Error::InvalidCertificate(_));
    let rejection = is_certificate.then(|| config::take_rejection(negotiation)).flatten();
    rejection.unwrap_or_else(|| errors::describe(error, is_handshaking))
}
