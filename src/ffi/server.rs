//! What a server needs: sockets from elsewhere, options on its own, and a gentle end.

use std::ffi::{c_int, c_void};
use std::rc::Rc;

use super::errors::{TAPS_OK, taps_error_code};
use super::guard::{call, slice};
use super::handles::{taps_ctx, taps_flow};
use crate::properties::SocketHook;

/// Starts the flow on sockets that exist, in place of taps_open or taps_accept: one that is connected, or
/// the listening and bound sockets of one listener. With "security", TCP gives TLS and UDP gives QUIC.
/// What already waits in the sockets is read.
///
/// A connected socket is the client if "serverName" is set, or if it is to be secure and has no identity.
/// Otherwise it is the server. on_connected or a failure follows.
///
/// On success the descriptors are closed, and libtaps goes on with copies. On failure they stay yours.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn taps_adopt(
    ctx: *mut taps_ctx,
    flow: *mut taps_flow,
    fds: *const c_int,
    count: usize,
) -> taps_error_code {
    unsafe { call(ctx, |context| context.adopt(flow as u64, slice(fds, count, "fds")?)) }
}

/// Closes a listener without failing a client. It takes no new peers, but those that have begun to
/// connect still get on_connected. After the last of them, it gets on_close.
///
/// Its QUIC and SCTP connections take no more streams, and close with their last flows. A stream that comes
/// too late fails at the client with TAPS_ERROR_REFUSED. On a connected flow, the call does just that, for
/// the flow's own connection. With explicit QUIC streams, only bidirectional ones are refused, with the
/// flow's "quic.errorCode" if it has one, and the connection stays until you close it.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn taps_drain(ctx: *mut taps_ctx, flow: *mut taps_flow) -> taps_error_code {
    unsafe { call(ctx, |context| context.drain(flow as u64)) }
}

/// Gets a new socket before it is bound or connected, to set options on. `address` is a struct sockaddr of
/// `length` bytes: where the socket will listen if `is_listener` is 1, and otherwise the peer. Any result but
/// TAPS_OK refuses the socket. It runs at once, inside other calls, and must not call libtaps or close `fd`.
pub type taps_socket_fx = Option<
    unsafe extern "C" fn(
        fd: c_int,
        address: *const c_void,
        length: usize,
        is_listener: c_int,
        arg: *mut c_void,
    ) -> taps_error_code,
>;

/// Has `hook` see each socket that the flow makes for its peers; NULL takes it away. Copies and clones
/// inherit it. A refusal fails that candidate, or leaves that socket out of a listener.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn taps_set_socket_hook(
    ctx: *mut taps_ctx,
    flow: *mut taps_flow,
    hook: taps_socket_fx,
    arg: *mut c_void,
) -> taps_error_code {
    let hook = hook.map(|hook| -> SocketHook {
        Rc::new(move |fd, address, is_listener| {
            let (start, length) = (address.as_ptr().cast(), address.len() as usize);
            // SAFETY: the address outlives the call.
            unsafe { hook(fd, start, length, is_listener.into(), arg) == TAPS_OK }
        })
    });
    unsafe { call(ctx, |context| context.set_socket_hook(flow as u64, hook)) }
}
