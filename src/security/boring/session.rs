//! A DTLS or TLS session in BoringSSL, without I/O.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, IoSlice, Read, Write};
use std::rc::Rc;
use std::time::Duration;

use boring::ssl::{self, ErrorCode, Ssl, SslStream};

use super::{errors, glue};
use crate::error::Result;
use crate::properties::Id;
use crate::security::engine::Engine;
use crate::security::{Negotiation, Protocol, Summary, failure};

/// Handshake datagrams of this size fit any path (RFC 8899 section 5.1.2).
const HANDSHAKE_MTU: u32 = 1200;
const MAX_RECORD: usize = 16 * 1024;

/// Holds one datagram or piece of a stream on the way in, and any number on the way out.
#[derive(Default)]
struct Pipe {
    is_stream: bool,
    incoming: VecDeque<u8>,
    outgoing: VecDeque<Vec<u8>>,
}

impl Read for Pipe {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.incoming.is_empty() {
            return Err(ErrorKind::WouldBlock.into());
        }
        let length = self.incoming.read(buffer)?;
        if !self.is_stream || self.incoming.is_empty() {
            self.incoming = VecDeque::new();
        }
        Ok(length)
    }
}

impl Write for Pipe {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.outgoing.push_back(bytes.into());
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub struct Session {
    stream: SslStream<Pipe>,
    negotiation: Rc<Negotiation>,
    /// The record that was decrypted last, less what has been read of it.
    plaintext: VecDeque<u8>,
    has_closed: bool,
    /// close_notify waits for the end of a renegotiation.
    must_close: bool,
}

impl Session {
    pub fn new(negotiation: Rc<Negotiation>) -> Result<Self> {
        let mut ssl = Ssl::new(super::ssl_context(&negotiation.profile, negotiation.protocol)?)?;
        super::attach(&mut ssl, &negotiation)?;
        let is_stream = negotiation.protocol != Protocol::Dtls;
        if !is_stream {
            ssl.set_mtu(HANDSHAKE_MTU)?;
            if negotiation.offers_srtp {
                ssl.set_tlsext_use_srtp("SRTP_AEAD_AES_128_GCM:SRTP_AES128_CM_SHA1_80")?;
            }
        } else if negotiation.profile.properties.flag(Id::AllowRenegotiation) {
            glue::allow_renegotiation(&mut ssl);
        }
        if let Some(Err(error)) =
            super::take_session(&negotiation).map(|bytes| glue::offer_session(&mut ssl, &bytes))
        {
            log::warn!("ignoring a stored session: {error}");
        }
        glue::set_role(&mut ssl, negotiation.is_server());
        let stream = SslStream::new(ssl, Pipe { is_stream, ..Pipe::default() })?;
        Ok(Self {
            stream,
            negotiation,
            plaintext: VecDeque::new(),
            has_closed: false,
            must_close: false,
        })
    }

    /// `Ok` if the call only has to be made again later.
    fn check(&mut self, error: &ssl::Error) -> Result<()> {
        match error.code() {
            ErrorCode::WANT_READ
            | ErrorCode::WANT_X509_LOOKUP
            | ErrorCode::WANT_CERTIFICATE_VERIFY => Ok(()),
            ErrorCode::ZERO_RETURN if self.stream.ssl().is_init_finished() => {
                self.has_closed = true;
                Ok(())
            }
            _ => {
                let is_handshaking = !self.stream.ssl().is_init_finished();
                let reported = || Some(errors::describe(error.ssl_error()?, is_handshaking));
                Err(self
                    .negotiation
                    .failure
                    .take()
                    .or_else(reported)
                    .unwrap_or_else(|| failure("the peer ended the handshake")))
            }
        }
    }

    /// After a resumed handshake, which BoringSSL takes for a success.
    fn refuse_peer(&mut self) {
        // A DTLS client would take its tickets to mean that it is accepted.
        if !self.stream.get_ref().is_stream {
            self.output().clear();
        }
        glue::refuse_peer(self.stream.ssl_mut());
    }

    /// Whether the handshake is done but for the application's verdict.
    pub fn is_held(&self) -> bool {
        self.stream.ssl().is_init_finished() && self.negotiation.is_waiting()
    }

    pub fn negotiation(&self) -> &Negotiation {
        &self.negotiation
    }

    /// Whether what was fed has been used.
    pub fn is_hungry(&self) -> bool {
        self.stream.get_ref().incoming.is_empty()
    }

    /// The next datagram's worth of plaintext.
    pub fn take_message(&mut self) -> Result<Option<Vec<u8>>> {
        Ok(self.has_plaintext()?.then(|| std::mem::take(&mut self.plaintext).into()))
    }

    pub fn output(&mut self) -> &mut VecDeque<Vec<u8>> {
        &mut self.stream.get_mut().outgoing
    }

    pub fn retransmit_in(&self) -> Option<Duration> {
        glue::retransmit_in(self.stream.ssl())
    }

    pub fn retransmit(&mut self) -> Result<()> {
        glue::retransmit(self.stream.ssl_mut())
    }
}

impl Engine for Session {
    fn feed(&mut self, bytes: &[u8]) -> Result<usize> {
        if !self.is_hungry() {
            return Ok(0);
        }
        self.stream.get_mut().incoming = bytes.to_vec().into();
        Ok(bytes.len())
    }

    fn handshake(&mut self) -> Result<bool> {
        match self.stream.do_handshake() {
            Ok(()) => {
                let verdict = super::conclude(self.stream.ssl(), &self.negotiation);
                let is_trusted = verdict.inspect_err(|_| self.refuse_peer())?;
                let ssl = self.stream.ssl();
                // Version 1.2 brings no new ticket when it resumes, so the old one goes back.
                if is_trusted && ssl.session_reused() && ssl.version_str().ends_with("1.2") {
                    ssl.session()
                        .and_then(|session| session.to_der().ok())
                        .inspect(|bytes| super::keep_session(&self.negotiation, bytes));
                }
                Ok(is_trusted)
            }
            Err(error) => self.check(&error).map(|()| false),
        }
    }

    fn has_plaintext(&mut self) -> Result<bool> {
        if self.plaintext.is_empty() && !self.has_closed {
            let mut record = [0; MAX_RECORD];
            match self.stream.ssl_read(&mut record) {
                Ok(length) => self.plaintext = record[..length].to_vec().into(),
                Err(error) => self.check(&error)?,
            }
        }
        if self.must_close {
            self.close();
        }
        Ok(!self.plaintext.is_empty())
    }

    fn peer_has_closed(&mut self) -> bool {
        self.has_closed
    }

    fn read(&mut self, buffer: &mut [u8]) -> usize {
        self.plaintext.read(buffer).unwrap_or(0)
    }

    fn can_write(&self) -> bool {
        self.stream.ssl().is_init_finished()
    }

    fn write(&mut self, parts: &[IoSlice<'_>]) -> Result<usize> {
        let Some(part) = parts.iter().find(|part| !part.is_empty()) else { return Ok(0) };
        self.stream.ssl_write(part).or_else(|error| self.check(&error).map(|()| 0))
    }

    fn has_peer_certificate(&self) -> bool {
        !glue::peer_chain(self.stream.ssl()).is_empty()
    }

    fn close(&mut self) {
        self.must_close = !self.can_write();
        if !self.must_close
            && let Err(error) = self.stream.shutdown()
        {
            log::debug!("cannot send close_notify: {error}");
        }
    }

    fn pending_output(&self) -> usize {
        self.stream.get_ref().outgoing.iter().map(Vec::len).sum()
    }

    fn send_output(&mut self, sink: &mut dyn Write) -> io::Result<usize> {
        let output = self.output();
        let sent = sink.write_vectored(
            &output.iter().take(64).map(|piece| IoSlice::new(piece)).collect::<Vec<_>>(),
        )?;
        let mut left = sent;
        while let Some(piece) = output.pop_front_if(|piece| piece.len() <= left) {
            left -= piece.len();
        }
        output.front_mut().map(|piece| piece.drain(..left));
        Ok(sent)
    }

    fn summary(&self) -> Option<Summary> {
        super::summary(self.stream.ssl(), &self.negotiation)
    }
}
