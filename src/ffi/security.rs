//! Identities, and the callbacks of a handshake.

use std::any::Any;
use std::ffi::{c_char, c_int};

use super::errors::taps_error_code;
use super::guard::{self, bytes, call};
use super::handles::{taps_ctx, taps_flow};
use super::operations::{Callbacks, taps_identity_fx, taps_trust_fx};
use crate::error::{Result, fail};
use crate::security::{Parts, Pem};

/// A certificate, with the rest of its chain. Its key comes in another call.
pub const TAPS_CERT_PEM: c_int = 1;
/// A private key. Its certificate comes in another call.
pub const TAPS_KEY_PEM: c_int = 2;
/// Both, in any order.
pub const TAPS_CERT_KEY_PEM: c_int = 3;
/// Or this into a kind to pass the PEM text itself in place of a path.
pub const TAPS_PEM_TEXT: c_int = 256;

unsafe fn pem_text(text: *const c_char) -> Result<Pem> {
    Ok(Pem::from_text(&String::from_utf8_lossy(unsafe { bytes(text, "the PEM text") }?)))
}

/// Gives the flow an identity from a PEM file: RSA, ECDSA or Ed25519. If the key is encrypted, set
/// "keyPassphrase" first. This requires "security", unless that was set. A bad file gives
/// TAPS_ERROR_SECURITY.
///
/// A further identity is added, to be chosen by the name that a client asks for; one with the same
/// type of key replaces the old, if it has the same first name or all of its names.
/// That also works on a running listener.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn taps_secure_identity(
    ctx: *mut taps_ctx,
    flow: *mut taps_flow,
    path: *const c_char,
    kind: c_int,
) -> taps_error_code {
    unsafe {
        call(ctx, |context| {
            let parts = match kind & !TAPS_PEM_TEXT {
                TAPS_CERT_PEM => Parts::Certificate,
                TAPS_KEY_PEM => Parts::Key,
                TAPS_CERT_KEY_PEM => Parts::Both,
                _ => fail!(BadArgument, "{kind} is not a kind of PEM file"),
            };
            let pem = || {
                if kind & TAPS_PEM_TEXT != 0 {
                    pem_text(path)
                } else {
                    Pem::from_file(guard::path(path)?)
                }
            };
            context.edit_credentials(flow as u64, |credentials, store, properties| {
                store.add_identity(credentials, properties, pem()?, parts)
            })
        })
    }
}

/// Sets the callbacks of the flow's handshakes; either may be NULL. They run as other callbacks do,
/// with the listener's ops for a flow that is not yet accepted. Each question takes one answer, then
/// or later, within "handshakeTimeout". This requires "security", unless that was set.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn taps_set_security_callbacks(
    ctx: *mut taps_ctx,
    flow: *mut taps_flow,
    on_trust: taps_trust_fx,
    on_identity: taps_identity_fx,
) -> taps_error_code {
    unsafe {
        call(ctx, |context| {
            context.edit_credentials(flow as u64, |credentials, _, _| {
                Ok(credentials.asking(on_trust.is_some(), on_identity.is_some()))
            })?;
            context.edit_handler(flow as u64, |handler| {
                (handler as &dyn Any)
                    .downcast_ref::<Callbacks>()
                    .inspect(|own| own.security.set((on_trust, on_identity)));
            })
        })
    }
}

/// Answers a trust callback: nonzero accepts the peer. If the handshake has ended meanwhile, it gives
/// TAPS_ERROR_CLOSED.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn taps_answer_trust(
    ctx: *mut taps_ctx,
    question: u64,
    trusted: c_int,
) -> taps_error_code {
    unsafe { call(ctx, |context| context.answer_trust(question, trusted != 0)) }
}

/// Answers an identity callback with PEM text that holds a chain and its key, or with NULL for the
/// flow's own identity, if it has one.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn taps_answer_identity(
    ctx: *mut taps_ctx,
    question: u64,
    pem: *const c_char,
) -> taps_error_code {
    unsafe { call(ctx, |context| context.answer_identity(question, pem_text(pem).ok())) }
}

/// Starts TLS on a connected flow that has the property "startTls": as the client on a flow that was opened,
/// and as the server on one that was accepted. on_secured or a failure follows.
///
/// Earlier writes leave in the clear, and later ones wait for the handshake. Input that has not been read goes
/// to TLS, and never reaches on_readable as data.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn taps_start_tls(
    ctx: *mut taps_ctx,
    flow: *mut taps_flow,
) -> taps_error_code {
    unsafe { call(ctx, |context| context.start_tls(flow as u64)) }
}
