//! Framers that are written in C.

use std::ffi::{CStr, c_char, c_int, c_uchar, c_void};
use std::rc::Rc;

use super::errors::{self, TAPS_ERROR_WOULD_BLOCK, TAPS_OK, taps_error_code};
use super::guard::{bytes, call, guarded, present, slice};
use super::handles::{taps_ctx, taps_flow};
use crate::error::{Code, Error, Result, fail};
use crate::transport::framing::{Framer, Framing, Parsed};

/// What a framer's hook acts on. It is valid during that hook only.
pub struct taps_framing;

/// Turns messages into bytes and back. Zero it, and set `size`, `send` and `receive`.
///
/// Hooks run at once, inside other calls, and may call only the taps_framer_ functions. A result
/// other than those described fails the flow with that status.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct taps_framer {
    /// sizeof(struct taps_framer), so that the struct can grow.
    pub size: usize,
    /// Yours; it is what `*state` starts as on each flow.
    pub arg: *mut c_void,
    /// Called when the transport below is up. It may set `*state` for this flow, and may send.
    /// TAPS_ERROR_WOULD_BLOCK holds on_connected back until taps_framer_done.
    pub start: Option<
        unsafe extern "C" fn(
            framing: *mut taps_framing,
            state: *mut *mut c_void,
            is_client: c_int,
        ) -> taps_error_code,
    >,
    /// Passes a message on with taps_framer_send. `metadata` is the write's TAPS_TAG_METADATA, or NULL.
    pub send: Option<
        unsafe extern "C" fn(
            framing: *mut taps_framing,
            state: *mut c_void,
            message: *const c_uchar,
            length: usize,
            metadata: *const c_char,
        ) -> taps_error_code,
    >,
    /// Looks at the bytes that have arrived; on top of another framer, at one message. It delivers what
    /// it finds, and sets `*count` to the bytes that it has dealt with. If it needs more, it returns
    /// TAPS_ERROR_WOULD_BLOCK, and sets `*count` to how many in all, if it knows: that spares calls, and
    /// refuses a message that is too long before it is buffered.
    pub receive: Option<
        unsafe extern "C" fn(
            framing: *mut taps_framing,
            state: *mut c_void,
            bytes: *const c_uchar,
            length: usize,
            count: *mut usize,
        ) -> taps_error_code,
    >,
    /// Called after the last message, on a graceful end. It may send. TAPS_ERROR_WOULD_BLOCK holds
    /// the end of data back until taps_framer_done, or until the peer's.
    pub stop: Option<
        unsafe extern "C" fn(framing: *mut taps_framing, state: *mut c_void) -> taps_error_code,
    >,
    /// Called once for each flow on which the framer started, however that ends.
    pub release: Option<unsafe extern "C" fn(state: *mut c_void)>,
}

struct Instance {
    table: taps_framer,
    state: *mut c_void,
    has_started: bool,
}

/// False for TAPS_ERROR_WOULD_BLOCK.
fn outcome(status: taps_error_code, framing: &mut Framing) -> Result<bool> {
    let code = errors::code(status);
    match (status, &mut framing.failure) {
        (TAPS_OK | TAPS_ERROR_WOULD_BLOCK, _) => Ok(status == TAPS_OK),
        (_, Some(failure)) => {
            failure.code = code;
            Err(failure.clone())
        }
        _ => Err(Error::new(code, format!("a framer failed with status {status}"))),
    }
}

fn pointer(framing: &mut Framing) -> *mut taps_framing {
    std::ptr::from_mut(framing).cast()
}

// SAFETY, for each call below: the functions are the application's, and get what the header promises.
impl Framer for Instance {
    fn start(&mut self, framing: &mut Framing, is_client: bool) -> Result<bool> {
        self.has_started = true;
        let status = self
            .table
            .start
            .map(|start| unsafe { start(pointer(framing), &mut self.state, is_client.into()) });
        outcome(status.unwrap_or(TAPS_OK), framing)
    }

    fn send(
        &mut self,
        framing: &mut Framing,
        message: &[u8],
        metadata: Option<&CStr>,
    ) -> Result<()> {
        let (send, metadata) =
            (present(self.table.send, "send")?, metadata.map_or(std::ptr::null(), CStr::as_ptr));
        if !outcome(
            unsafe {
                send(pointer(framing), self.state, message.as_ptr(), message.len(), metadata)
            },
            framing,
        )? {
            fail!(BadArgument, "a framer's send hook cannot wait");
        }
        Ok(())
    }

    fn receive(&mut self, framing: &mut Framing, bytes: &[u8]) -> Result<Parsed> {
        let (receive, mut count) = (present(self.table.receive, "receive")?, 0);
        let status = unsafe {
            receive(pointer(framing), self.state, bytes.as_ptr(), bytes.len(), &mut count)
        };
        Ok(if outcome(status, framing)? { Parsed::Used(count) } else { Parsed::Needs(count) })
    }

    fn stop(&mut self, framing: &mut Framing) -> Result<bool> {
        outcome(
            self.table.stop.map_or(TAPS_OK, |stop| unsafe { stop(pointer(framing), self.state) }),
            framing,
        )
    }
}

impl Drop for Instance {
    fn drop(&mut self) {
        self.table
            .release
            .filter(|_| self.has_started)
            .inspect(|release| unsafe { release(self.state) });
    }
}

/// Adds a framer to a flow that has not started. It goes on top of those that are there: it is the
/// first to see a write, and the last to see what arrives. Accepted flows and clones inherit it.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn taps_add_framer(
    ctx: *mut taps_ctx,
    flow: *mut taps_flow,
    framer: *const taps_framer,
) -> taps_error_code {
    unsafe {
        call(ctx, |context| {
            // Only the size may be read until it is known to be right.
            if *present(framer.cast::<usize>().as_ref(), "framer")? != size_of::<taps_framer>() {
                fail!(BadArgument, "the framer's size must be sizeof(struct taps_framer)");
            }
            let table = *framer;
            present(table.send, "the framer's send hook")?;
            present(table.receive, "the framer's receive hook")?;
            context.add_framer(
                flow as u64,
                Rc::new(move || Box::new(Instance { table, state: table.arg, has_started: false })),
            )
        })
    }
}

/// An error also fails the flow, whatever the hook makes of it.
unsafe fn in_hook(
    framing: *mut taps_framing,
    work: impl FnOnce(&mut Framing) -> Result<()>,
) -> taps_error_code {
    let Some(framing) = (unsafe { framing.cast::<Framing>().as_mut() }) else {
        return errors::status(Code::BadArgument);
    };
    guarded(|| work(framing)).map_or_else(
        |error| errors::status(framing.failure.get_or_insert(error).code),
        |()| TAPS_OK,
    )
}

/// In any hook: sends bytes towards the peer. All that one hook sends is one message for a framer or
/// datagram transport below.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn taps_framer_send(
    framing: *mut taps_framing,
    bytes: *const c_uchar,
    length: usize,
) -> taps_error_code {
    unsafe {
        in_hook(framing, |framing| slice(bytes, length, "bytes").map(|bytes| framing.send(bytes)))
    }
}

/// In the receive hook: delivers a message. `metadata` is NULL, or a string for its TAPS_TAG_METADATA.
/// One longer than "recvMsgMaxLen" gives TAPS_ERROR_MESSAGE_TOO_BIG.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn taps_framer_deliver(
    framing: *mut taps_framing,
    message: *const c_uchar,
    length: usize,
    metadata: *const c_char,
) -> taps_error_code {
    unsafe {
        in_hook(framing, |framing| {
            framing.deliver(
                slice(message, length, "message")?,
                (!metadata.is_null()).then(|| CStr::from_ptr(metadata)),
            )
        })
    }
}

/// Ends the handshake that the start or stop hook began.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn taps_framer_done(framing: *mut taps_framing) -> taps_error_code {
    unsafe {
        in_hook(framing, |framing| {
            framing.is_done = true;
            Ok(())
        })
    }
}

/// Fails the flow, with `reason` for taps_last_error. Returns TAPS_ERROR_IO, for the hook to return.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn taps_framer_fail(
    framing: *mut taps_framing,
    reason: *const c_char,
) -> taps_error_code {
    unsafe {
        in_hook(framing, |_| {
            fail!(Io, "a framer failed: {}", String::from_utf8_lossy(bytes(reason, "reason")?))
        })
    }
}
