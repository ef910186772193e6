//! The calls of BoringSSL that the boring crate does not wrap.

use std::ffi::{c_int, c_void};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;
use std::sync::OnceLock;
use std::task::Poll;
use std::time::Duration;

use boring::ex_data::Index;
use boring::ssl::{Ssl, SslContextBuilder, SslRef, SslSession};
use boring_sys as ffi;
use foreign_types::ForeignTypeRef;
use rustls::SignatureScheme;

use crate::error::{Code, Error, Result};
use crate::security::negotiation::Negotiation;
use crate::security::pem::Chain;
use crate::security::tickets;

struct Attached(Rc<Negotiation>);

// SAFETY: boring wants these of all attached data. A connection belongs to one context, which is
// used by one thread at a time, as is everything that the `Rc` reaches.
unsafe impl Send for Attached {}
unsafe impl Sync for Attached {}

fn index() -> Option<Index<Ssl, Attached>> {
    static INDEX: OnceLock<Option<Index<Ssl, Attached>>> = OnceLock::new();
    *INDEX.get_or_init(|| Ssl::new_ex_index().ok())
}

pub fn attach(ssl: &mut SslRef, negotiation: Rc<Negotiation>) -> Result<()> {
    let index = index().ok_or(Error::new(Code::OutOfMemory, "BoringSSL is out of memory"))?;
    ssl.set_ex_data(index, Attached(negotiation));
    Ok(())
}

pub fn negotiation(ssl: &SslRef) -> Option<Rc<Negotiation>> {
    ssl.ex_data(index()?).map(|attached| attached.0.clone())
}

/// The body of a callback from BoringSSL. `None` means failure.
///
/// # Safety
/// `ssl` must be the connection that BoringSSL passed.
unsafe fn in_callback<T>(
    ssl: *mut ffi::SSL,
    work: impl FnOnce(&mut SslRef, &Negotiation) -> Option<T>,
) -> Option<T> {
    let ssl = unsafe { SslRef::from_ptr_mut(ssl) };
    let negotiation = negotiation(ssl)?;
    catch_unwind(AssertUnwindSafe(|| work(ssl, &negotiation))).ok().flatten()
}

pub fn on_certificate_needed(builder: &mut SslContextBuilder) {
    unsafe extern "C" fn callback(ssl: *mut ffi::SSL, _: *mut c_void) -> c_int {
        let present = |ssl: &mut SslRef, negotiation: &Negotiation| match super::present_identity(
            ssl,
            negotiation,
        ) {
            Poll::Pending => Some(-1),
            Poll::Ready(Ok(())) => Some(1),
            Poll::Ready(Err(error)) => negotiation.failure.replace(Some(error)).and(None),
        };
        unsafe { in_callback(ssl, present) }.unwrap_or(0)
    }
    // SAFETY: the callback is static and takes no argument.
    unsafe { ffi::SSL_CTX_set_cert_cb(builder.as_ptr(), Some(callback), std::ptr::null_mut()) }
}

pub fn seal_tickets(builder: &mut SslContextBuilder, lifetime: Duration) {
    unsafe extern "C" fn overhead(_: *mut ffi::SSL) -> usize {
        tickets::OVERHEAD
    }

    /// The input is copied before the output is written, as they may overlap.
    unsafe fn convert(
        ssl: *mut ffi::SSL,
        out: (*mut u8, *mut usize, usize),
        input: (*const u8, usize),
        seals: bool,
    ) -> Option<()> {
        let work = |ssl: &mut SslRef, negotiation: &Negotiation| unsafe {
            let (tickets, input) = (&negotiation.profile.tickets, slice(input.0, input.1));
            let result =
                if seals { tickets.seal("boring", input) } else { tickets.open("boring", input) };
            let result = result.filter(|result| result.len() <= out.2)?;
            if !seals {
                super::refuse_replay(ssl, negotiation);
            }
            out.0.copy_from_nonoverlapping(result.as_ptr(), result.len());
            out.1.write(result.len());
            Some(())
        };
        unsafe { in_callback(ssl, work) }
    }

    unsafe extern "C" fn seal(
        ssl: *mut ffi::SSL,
        out: *mut u8,
        length: *mut usize,
        room: usize,
        input: *const u8,
        size: usize,
    ) -> c_int {
        unsafe { convert(ssl, (out, length, room), (input, size), true) }.is_some().into()
    }

    unsafe extern "C" fn open(
        ssl: *mut ffi::SSL,
        out: *mut u8,
        length: *mut usize,
        room: usize,
        input: *const u8,
        size: usize,
    ) -> ffi::ssl_ticket_aead_result_t {
        match unsafe { convert(ssl, (out, length, room), (input, size), false) } {
            Some(()) => ffi::ssl_ticket_aead_result_t::ssl_ticket_aead_success,
            None => ffi::ssl_ticket_aead_result_t::ssl_ticket_aead_ignore_ticket,
        }
    }

    static METHOD: ffi::SSL_TICKET_AEAD_METHOD = ffi::SSL_TICKET_AEAD_METHOD {
        max_overhead: Some(overhead),
        seal: Some(seal),
        open: Some(open),
    };
    // SAFETY: the table is static.
    unsafe {
        ffi::SSL_CTX_set_ticket_aead_method(builder.as_ptr(), &METHOD);
        ffi::SSL_CTX_set_timeout(builder.as_ptr(), lifetime.as_secs() as u32);
        ffi::SSL_CTX_set_session_psk_dhe_timeout(builder.as_ptr(), lifetime.as_secs() as u32);
    }
}

/// BoringSSL gives NULL for an empty array.
unsafe fn slice<'a, T>(pointer: *const T, count: usize) -> &'a [T] {
    if count == 0 { &[] } else { unsafe { std::slice::from_raw_parts(pointer, count) } }
}

/// The peer's certificates, its own first, on either end.
pub fn peer_chain(ssl: &SslRef) -> Chain {
    // SAFETY: the stack holds buffers that live as long as `ssl`. A NULL stack counts as empty.
    unsafe {
        let stack = ffi::SSL_get0_peer_certificates(ssl.as_ptr()).cast();
        let copy = |place| {
            let buffer = ffi::OPENSSL_sk_value(stack, place).cast();
            slice(ffi::CRYPTO_BUFFER_data(buffer), ffi::CRYPTO_BUFFER_len(buffer)).to_vec().into()
        };
        (0..ffi::OPENSSL_sk_num(stack)).map(copy).collect()
    }
}

pub fn peer_schemes(ssl: &SslRef) -> Vec<SignatureScheme> {
    let mut schemes = std::ptr::null();
    // SAFETY: the array lives as long as the handshake.
    unsafe {
        let count = ffi::SSL_get0_peer_verify_algorithms(ssl.as_ptr(), &mut schemes);
        slice(schemes, count).iter().map(|&scheme| scheme.into()).collect()
    }
}

pub fn group(ssl: &SslRef) -> Option<u16> {
    // SAFETY: this only reads `ssl`.
    Some(unsafe { ffi::SSL_get_group_id(ssl.as_ptr()) }).filter(|&group| group != 0)
}

pub fn offer_session(ssl: &mut SslRef, bytes: &[u8]) -> Result<()> {
    // SAFETY: the handshake has not begun, and the session is a fresh copy that no context shares.
    Ok(unsafe { ssl.set_session(&*SslSession::from_der(bytes)?) }?)
}

/// The time until DTLS retransmits.
pub fn retransmit_in(ssl: &SslRef) -> Option<Duration> {
    let mut time = libc::timeval { tv_sec: 0, tv_usec: 0 };
    // SAFETY: it writes one timeval.
    let is_set = unsafe { ffi::DTLSv1_get_timeout(ssl.as_ptr(), (&raw mut time).cast()) } == 1;
    is_set.then(|| Duration::new(time.tv_sec as u64, time.tv_usec as u32 * 1000))
}

/// Retransmits if that is due.
pub fn retransmit(ssl: &mut SslRef) -> Result<()> {
    // SAFETY: `ssl` is a live DTLS connection.
    match unsafe { ffi::DTLSv1_handle_timeout(ssl.as_ptr()) } {
        0.. => Ok(()),
        _ => Err(Error::from(boring::error::ErrorStack::get()).with_code(Code::TimedOut)),
    }
}

pub fn set_role(ssl: &mut SslRef, is_server: bool) {
    // SAFETY: the handshake has not begun.
    unsafe {
        if is_server {
            ffi::SSL_set_accept_state(ssl.as_ptr())
        } else {
            ffi::SSL_set_connect_state(ssl.as_ptr())
        }
    }
}

pub fn allow_early_data(ssl: &mut SslRef, is_allowed: bool) {
    // SAFETY: it sets a flag, which the handshake reads after it has opened the ticket.
    unsafe { ffi::SSL_set_early_data_enabled(ssl.as_ptr(), is_allowed.into()) }
}

/// Early data is taken only with a ticket that was issued under the same `context`.
pub fn bind_early_data(ssl: &mut SslRef, context: &[u8]) -> Result<()> {
    // SAFETY: the handshake has not begun, and BoringSSL copies the bytes.
    match unsafe {
        ffi::SSL_set_quic_early_data_context(ssl.as_ptr(), context.as_ptr(), context.len())
    } {
        1 => Ok(()),
        _ => Err(Error::new(Code::OutOfMemory, "BoringSSL is out of memory")),
    }
}

/// A client does another handshake whenever its server asks.
pub fn allow_renegotiation(ssl: &mut SslRef) {
    // SAFETY: it sets a flag.
    unsafe {
        ffi::SSL_set_renegotiate_mode(
            ssl.as_ptr(),
            ffi::ssl_renegotiate_mode_t::ssl_renegotiate_freely,
        )
    }
}

/// Queues the alert bad_certificate.
pub fn refuse_peer(ssl: &mut SslRef) {
    // SAFETY: `ssl` is a live connection.
    unsafe {
        ffi::SSL_send_fatal_alert(ssl.as_ptr(), ffi::SSL_AD_BAD_CERTIFICATE as u8);
        ffi::ERR_clear_error();
    }
}
