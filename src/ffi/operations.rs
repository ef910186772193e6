//! A flow's callbacks, and calling them.

use std::any::Any;
use std::cell::{Cell, UnsafeCell};
use std::ffi::{CString, c_char, c_int, c_uchar, c_void};
use std::rc::Rc;

use super::errors::{TAPS_OK, status, taps_error_code};
use super::guard::{attempt_with, call_harmlessly, present};
use super::handles::{taps_ctx, taps_flow};
use crate::error::{Code, fail};
use crate::flow::{Advice, Event, Handler, Wants};
use crate::security::Subject;

/// Most callbacks. The result is ignored.
pub type taps_flow_operations_fx =
    Option<unsafe extern "C" fn(ops: *mut taps_flow_operations) -> taps_error_code>;
/// For on_send_failure.
pub type taps_cb_send_failure_t = Option<
    unsafe extern "C" fn(ops: *mut taps_flow_operations, context: c_int, unsent: *const c_uchar),
>;
/// For on_slowdown.
pub type taps_cb_flow_slowdown_t =
    Option<unsafe extern "C" fn(ops: *mut taps_flow_operations, ecn: c_int, rate: u32)>;
/// For on_rate_hint.
pub type taps_cb_flow_rate_hint_t =
    Option<unsafe extern "C" fn(ops: *mut taps_flow_operations, new_rate: u32)>;
/// For on_sent and on_expired.
pub type taps_cb_message_t =
    Option<unsafe extern "C" fn(ops: *mut taps_flow_operations, context: c_int)>;
/// For on_local_candidate.
pub type taps_cb_local_candidate_t =
    Option<unsafe extern "C" fn(ops: *mut taps_flow_operations, candidate: *const c_char)>;

/// Asks whether to trust a peer. `chain` is its certificates as PEM, its own first. `problem` is NULL
/// if they passed the usual checks, and otherwise says why not. The answer is final either way.
pub type taps_trust_fx = Option<
    unsafe extern "C" fn(
        ops: *mut taps_flow_operations,
        question: u64,
        chain: *const c_char,
        problem: *const c_char,
    ),
>;

/// Asks for an identity: on a listener for each handshake, and on a client when the server wants a
/// certificate. `server_name` is the name that the client asked for, or "".
pub type taps_identity_fx = Option<
    unsafe extern "C" fn(ops: *mut taps_flow_operations, question: u64, server_name: *const c_char),
>;

/// A flow's callbacks. Zero it, set those you need, and pass it to taps_set_operations.
///
/// A callback gets the flow's own copy, which stays at one address until on_close returns; edits to
/// it take effect. Callbacks never nest, and may make any call but taps_start_event_loop.
/// In one pass the order is
/// on_connected, on_secured, on_all_written, on_writable, on_readable.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct taps_flow_operations {
    /// Yours. An accepted flow starts with its listener's.
    pub userData: *mut c_void,
    /// TAPS_OK, or the failure that the callback reports; taps_last_error has the cause.
    pub status: taps_error_code,
    /// In on_readable, the stream that the next read takes from; otherwise 0.
    pub stream_id: c_int,
    /// The flow's context. The library sets it.
    pub ctx: *mut taps_ctx,
    /// The flow. The library sets it.
    pub flow: *mut taps_flow,
    /// The flow is established. On a listener, it fires for each accepted flow, with that flow's ops.
    /// It also fires for each stream that the peer adds to the group, as a new flow.
    pub on_connected: taps_flow_operations_fx,
    /// The flow failed, and on_close follows. It also stands in for a NULL on_aborted or on_timeout.
    pub on_error: taps_flow_operations_fx,
    /// taps_read has data or the end of data; it fires in every pass until that is read. Set it to
    /// NULL to make the peer slow down.
    pub on_readable: taps_flow_operations_fx,
    /// The send queue is empty and the transport has room; it fires in every pass while that holds.
    pub on_writable: taps_flow_operations_fx,
    /// All that was written has gone to the transport. It fires once for each run of writes.
    pub on_all_written: taps_flow_operations_fx,
    /// The host's interfaces, addresses or routes have changed; or this flow has moved to another path,
    /// or its peer has. The properties "interfaces", "interface" and "remoteAddress" tell the new state.
    pub on_network_status_changed: taps_flow_operations_fx,
    /// The peer reset the flow, and on_close follows. What arrived before can still be read.
    pub on_aborted: taps_flow_operations_fx,
    /// One of the flow's timeouts passed, and on_close follows.
    pub on_timeout: taps_flow_operations_fx,
    /// The last callback of every flow that was opened, accepted or listening. `status` is TAPS_OK
    /// only if all that was written, and did not expire, was delivered (after taps_free_ctx: has left
    /// this host). Delivered data is acknowledged by the peer's host, but perhaps not read by its
    /// program. The handle dies when it returns.
    pub on_close: taps_flow_operations_fx,
    /// A write will not be sent. `context` is its TAPS_TAG_CONTEXT; the property "unsentLength" is
    /// the length of `unsent`. Set it before the write.
    pub on_send_failure: taps_cb_send_failure_t,
    /// The path is congested: send at most `rate` bits per second. `ecn` is 1 if ECN marks showed it.
    /// For TCP and QUIC.
    pub on_slowdown: taps_cb_flow_slowdown_t,
    /// The path keeps up: try `new_rate` bits per second. For TCP and QUIC.
    pub on_rate_hint: taps_cb_flow_rate_hint_t,
    /// A write has gone to the transport. `context` is its TAPS_TAG_CONTEXT. Set it before the write.
    pub on_sent: taps_cb_message_t,
    /// A write's lifetime ended before it began to leave. Set it before the write.
    pub on_expired: taps_cb_message_t,
    /// A datagram was not delivered or could not be parsed, or a rate has fallen below its minimum
    /// (TAPS_ERROR_UNABLE), or the peer has stopped reading an explicit QUIC stream (TAPS_ERROR_REMOTE).
    /// The flow goes on.
    pub on_soft_error: taps_flow_operations_fx,
    /// A rendezvous has a line of text for the peer's taps_add_endpoint. The last is "end-of-candidates",
    /// unless the host gains an address later. It may fire before and after on_connected.
    pub on_local_candidate: taps_cb_local_candidate_t,
    /// The handshake that taps_start_tls began has succeeded. What is read from now on came over TLS.
    pub on_secured: taps_flow_operations_fx,
    /// Room for later callbacks. It must be zero.
    pub reserved: [*mut c_void; 7],
}

/// C writes to `ops` whenever it likes, so Rust holds no reference into it across a call.
/// The order of the fields keeps what each callback needs in few cache lines.
#[repr(C)]
pub(super) struct Callbacks {
    ctx: *mut taps_ctx,
    flow: *mut taps_flow,
    ops: UnsafeCell<taps_flow_operations>,
    pub security: Cell<(taps_trust_fx, taps_identity_fx)>,
}

impl Callbacks {
    pub(super) fn none(ctx: *mut taps_ctx, handle: u64) -> Rc<dyn Handler> {
        // SAFETY: every member may be zero.
        Rc::new(Self::with(unsafe { std::mem::zeroed() }, ctx, handle))
    }

    fn with(ops: taps_flow_operations, ctx: *mut taps_ctx, handle: u64) -> Self {
        let flow = handle as *mut taps_flow;
        Self {
            ops: UnsafeCell::new(taps_flow_operations { ctx, flow, ..ops }),
            ctx,
            flow,
            security: Cell::default(),
        }
    }

    /// Sets the members that a callback reads.
    fn prepare(&self, status: taps_error_code, stream: u16) -> *mut taps_flow_operations {
        let ops = self.ops.get();
        // SAFETY: no C code runs on this thread meanwhile.
        unsafe {
            ((*ops).ctx, (*ops).flow) = (self.ctx, self.flow);
            ((*ops).status, (*ops).stream_id) = (status, stream.into());
        }
        ops
    }

    unsafe fn ask(&self, id: u64, subject: &Subject) {
        let text = |text: &String| CString::new(text.replace('\0', "")).unwrap_or_default();
        match (subject, self.security.get()) {
            (Subject::Trust { chain, problem }, (Some(on_trust), _)) => {
                let (chain, problem) = (text(chain), problem.as_ref().map(text));
                let problem = problem.as_ref().map_or(std::ptr::null(), |problem| problem.as_ptr());
                unsafe { on_trust(self.ops.get(), id, chain.as_ptr(), problem) }
            }
            (Subject::Identity { server_name }, (_, Some(on_identity))) => unsafe {
                on_identity(self.ops.get(), id, text(server_name).as_ptr())
            },
            // The callback was removed meanwhile, so the handshake times out.
            _ => {}
        }
    }
}

impl Handler for Callbacks {
    fn wants(&self) -> Wants {
        // SAFETY: no C code runs on this thread while the reference lives.
        let ops = unsafe { &*self.ops.get() };
        Wants {
            readable: ops.on_readable.is_some(),
            writable: ops.on_writable.is_some(),
            all_written: ops.on_all_written.is_some(),
            rates: ops.on_slowdown.is_some() || ops.on_rate_hint.is_some(),
        }
    }

    fn wants_reports(&self) -> bool {
        // SAFETY: as above.
        let ops = unsafe { &*self.ops.get() };
        ops.on_sent.is_some() || ops.on_expired.is_some() || ops.on_send_failure.is_some()
    }

    fn watches_network(&self) -> bool {
        // SAFETY: as above.
        unsafe { (*self.ops.get()).on_network_status_changed.is_some() }
    }

    fn inherit(&self, handle: u64) -> Rc<dyn Handler> {
        // SAFETY: as above.
        Rc::new(Self {
            security: self.security.clone(),
            ..Self::with(unsafe { *self.ops.get() }, self.ctx, handle)
        })
    }

    fn deliver_readable(&self, stream: u16) {
        let ops = self.prepare(TAPS_OK, stream);
        // SAFETY: as below.
        unsafe {
            if let Some(callback) = (*ops).on_readable {
                callback(ops);
            }
        }
    }

    fn deliver(&self, event: &Event) {
        let ops = self.prepare(event.error().map_or(TAPS_OK, |error| status(error.code)), 0);
        // SAFETY: the dispatcher keeps `self` alive, and the functions are the application's.
        unsafe {
            let callback = match event {
                Event::Connected => (*ops).on_connected,
                Event::Secured => (*ops).on_secured,
                Event::AllWritten => (*ops).on_all_written,
                Event::Writable => (*ops).on_writable,
                Event::Readable { stream } => return self.deliver_readable(*stream),
                Event::PathChanged => (*ops).on_network_status_changed,
                Event::SoftError(_) => (*ops).on_soft_error,
                Event::Closed(_) => (*ops).on_close,
                Event::Failed(error) => match error.code {
                    Code::Remote => (*ops).on_aborted,
                    Code::TimedOut => (*ops).on_timeout,
                    _ => None,
                }
                .or((*ops).on_error),
                Event::Question(id, subject) => return self.ask(*id, subject),
                Event::LocalCandidate(line) => {
                    let line = CString::new(line.as_str()).unwrap_or_default();
                    return (*ops)
                        .on_local_candidate
                        .map_or((), |callback| callback(ops, line.as_ptr()));
                }
                Event::Sent { context } => {
                    return (*ops).on_sent.map_or((), |callback| callback(ops, *context));
                }
                Event::Expired { context } => {
                    return (*ops).on_expired.map_or((), |callback| callback(ops, *context));
                }
                Event::Advice(Advice::SlowDown { rate, is_ecn }) => {
                    return (*ops)
                        .on_slowdown
                        .map_or((), |callback| callback(ops, (*is_ecn).into(), *rate));
                }
                Event::Advice(Advice::Hint { rate }) => {
                    return (*ops).on_rate_hint.map_or((), |callback| callback(ops, *rate));
                }
                Event::SendFailure { context, unsent, .. } => {
                    return (*ops)
                        .on_send_failure
                        .map_or((), |callback| callback(ops, *context, unsent.as_ptr()));
                }
            };
            if let Some(callback) = callback {
                callback(ops);
            }
        }
    }
}

/// Copies `ops` into the flow's own, apart from `ctx` and `flow`. It may be called at any time.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn taps_set_operations(
    ctx: *mut taps_ctx,
    flow: *mut taps_flow,
    ops: *const taps_flow_operations,
) -> taps_error_code {
    unsafe {
        call_harmlessly(ctx, |context| {
            let new = *present(ops.as_ref(), "ops")?;
            if new.reserved.iter().any(|slot| !slot.is_null()) {
                fail!(
                    BadArgument,
                    "the reserved members of ops are not zero; zero the struct before use"
                );
            }
            context.edit_handler(flow as u64, |handler| {
                if let Some(own) = (handler as &dyn Any).downcast_ref::<Callbacks>() {
                    *own.ops.get() = taps_flow_operations { ctx, flow, ..new };
                }
            })
        })
    }
}

/// The flow's own ops, with its userData: those that its callbacks get. Edits take effect, and the
/// pointer is good until on_close returns. Returns NULL for a handle that is not valid.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn taps_get_operations(
    ctx: *mut taps_ctx,
    flow: *mut taps_flow,
) -> *mut taps_flow_operations {
    let find = |handler: &dyn Handler| {
        (handler as &dyn Any).downcast_ref::<Callbacks>().map(|own| own.ops.get())
    };
    let found =
        unsafe { attempt_with(ctx, |_| true, |context| context.edit_handler(flow as u64, find)) };
    found.ok().flatten().unwrap_or(std::ptr::null_mut())
}
