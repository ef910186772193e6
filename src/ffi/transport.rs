//! Transports that are written in C.

use std::ffi::{CStr, CString, c_char, c_int, c_uchar, c_void};
use std::mem::offset_of;
use std::ptr::{from_ref, null, null_mut};

use super::context::give_json;
use super::errors::{self, TAPS_ERROR_CLOSED, TAPS_ERROR_WOULD_BLOCK, TAPS_OK, taps_error_code};
use super::guard::{call, present, string};
use super::handles::taps_ctx;
use super::link::taps_link;
use super::paths::{TAPS_SIDE_LOCAL, TAPS_SIDE_REMOTE};
use crate::error::{Code, Error, Result, fail};
use crate::transport::Side;
use crate::transport::custom::{End, Hooks, Link};

/// A transport of your own. Zero it, and set at least `size`, `name`, `connect`, `send`, `receive` and
/// `close`.
///
/// Hooks run on the loop's thread, inside other calls. They must not block, and may call only the
/// taps_link_ functions. One that has to wait returns TAPS_ERROR_WOULD_BLOCK, and is called again after
/// its link is woken, and maybe sooner. Any other error fails the candidate or flow with that status.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct taps_transport {
    /// sizeof(struct taps_transport), so that the struct can grow.
    pub size: usize,
    /// For the "transport" property.
    pub name: *const c_char,
    /// Yours.
    pub arg: *mut c_void,
    /// JSON with the selection properties in which it differs from a reliable, ordered,
    /// congestion-controlled and checksummed transport, as in {"reliability": false}; or NULL.
    pub capabilities: *const c_char,
    /// 0 for a byte stream, or else the longest message, up to 65,536.
    pub max_message: usize,
    /// Whether it can be used now. A candidate waits while this would block.
    pub status:
        Option<unsafe extern "C" fn(arg: *mut c_void, link: *mut taps_link) -> taps_error_code>,
    /// Starts a connection, and sets `*state` for it; `progress` says when it is up. `address` is
    /// "transportAddress", or else the host of taps_open, in whatever syntax you like.
    pub connect: Option<
        unsafe extern "C" fn(
            arg: *mut c_void,
            link: *mut taps_link,
            address: *const c_char,
            port: u16,
            state: *mut *mut c_void,
        ) -> taps_error_code,
    >,
    /// Starts a listener, and sets `*state` for it. `address` is "transportAddress", or NULL. It may
    /// replace a `*port` of 0.
    pub listen: Option<
        unsafe extern "C" fn(
            arg: *mut c_void,
            link: *mut taps_link,
            address: *const c_char,
            port: *mut u16,
            state: *mut *mut c_void,
        ) -> taps_error_code,
    >,
    /// Takes the listener's next connection, and sets `*state` for it. `link` is the connection's; to
    /// be called again, wake the listener's.
    pub accept: Option<
        unsafe extern "C" fn(
            listener: *mut c_void,
            link: *mut taps_link,
            state: *mut *mut c_void,
        ) -> taps_error_code,
    >,
    /// Would block until the connection is up. From then on it sets `*undelivered` to the bytes that
    /// were sent and have not reached the peer, for which taps_close waits. NULL means up, and none.
    pub progress: Option<
        unsafe extern "C" fn(state: *mut c_void, undelivered: *mut usize) -> taps_error_code,
    >,
    /// Takes a whole message, or what it can of a stream's bytes, and sets `*taken` to how many.
    pub send: Option<
        unsafe extern "C" fn(
            state: *mut c_void,
            bytes: *const c_uchar,
            length: usize,
            taken: *mut usize,
        ) -> taps_error_code,
    >,
    /// Gives one message, or bytes of the stream. TAPS_ERROR_CLOSED is the peer's end of data, and
    /// TAPS_ERROR_REMOTE a reset.
    pub receive: Option<
        unsafe extern "C" fn(
            state: *mut c_void,
            buffer: *mut c_uchar,
            size: usize,
            length: *mut usize,
        ) -> taps_error_code,
    >,
    /// Sends the end of data, after all that was sent. It cannot wait.
    pub shutdown: Option<unsafe extern "C" fn(state: *mut c_void) -> taps_error_code>,
    /// Called exactly once for each `state`. With `is_abort`, the peer should see a reset.
    pub close: Option<unsafe extern "C" fn(state: *mut c_void, is_abort: c_int)>,
    /// Called exactly once and last, in taps_free_ctx, if the transport was added.
    pub release: Option<unsafe extern "C" fn(arg: *mut c_void)>,
    /// 1 if it has no handshake and no end, like UDP. Its accepted flows then time out when they are idle.
    pub is_connectionless: c_int,
    /// Writes the address of `side`, TAPS_SIDE_LOCAL or TAPS_SIDE_REMOTE, as a string of less than `size` bytes,
    /// and sets `*port`. They become "localAddress", "remotePort" and the like.
    pub address: Option<
        unsafe extern "C" fn(
            state: *mut c_void,
            side: c_int,
            text: *mut c_char,
            size: usize,
            port: *mut u16,
        ) -> taps_error_code,
    >,
    /// Lists all paths to an address, with taps_link_add_path on `link`, which is the transport's own. While it
    /// is still looking, it adds those that it has, and would block. Without this hook, the transport chooses.
    pub paths: Option<
        unsafe extern "C" fn(
            arg: *mut c_void,
            link: *mut taps_link,
            address: *const c_char,
            port: u16,
        ) -> taps_error_code,
    >,
    /// Puts a connection on one of those paths: right after `connect`, and whenever it is to move. It cannot
    /// wait. A reliable transport must still deliver what it has sent on the old path.
    pub use_path:
        Option<unsafe extern "C" fn(state: *mut c_void, id: *const c_char) -> taps_error_code>,
}

/// Programs that were built against an earlier header give one of these.
const SIZES: [usize; 2] =
    [offset_of!(taps_transport, is_connectionless), size_of::<taps_transport>()];

struct Table(taps_transport);

struct State {
    table: taps_transport,
    state: *mut c_void,
    is_abort: bool,
}

fn pointer(link: &Link) -> *mut taps_link {
    from_ref(link).cast_mut().cast()
}

fn outcome(status: taps_error_code, link: &Link) -> Result<()> {
    // SAFETY: taps_strerror returns a static string.
    let words =
        || unsafe { string(errors::taps_strerror(status), "") }.unwrap_or_default().to_owned();
    match (status, link.reason.take()) {
        (TAPS_OK, _) => Ok(()),
        (TAPS_ERROR_WOULD_BLOCK, _) => Err(Error::would_block()),
        (_, reason) => Err(Error::new(errors::code(status), reason.unwrap_or_else(words))),
    }
}

impl taps_transport {
    fn start(
        &self,
        link: &Link,
        hook: impl FnOnce(*mut *mut c_void) -> taps_error_code,
    ) -> Result<Box<dyn End>> {
        let mut state = null_mut();
        outcome(hook(&mut state), link)?;
        Ok(Box::new(State { table: *self, state, is_abort: false }))
    }
}

fn at_once(error: Error) -> Error {
    if error.is_would_block() {
        Error::new(Code::BadArgument, "this hook of the transport cannot wait")
    } else {
        error
    }
}

// SAFETY, for each call below: the functions are the application's, and get what the header promises.
impl Hooks for Table {
    fn status(&self, link: &Link) -> Result<()> {
        outcome(
            self.0.status.map_or(TAPS_OK, |status| unsafe { status(self.0.arg, pointer(link)) }),
            link,
        )
    }

    fn has_paths(&self) -> bool {
        self.0.paths.is_some()
    }

    fn paths(&self, link: &Link, address: &str, port: u16) -> Result<()> {
        let paths = present(self.0.paths, "paths")?;
        let address = CString::new(address).unwrap_or_default();
        outcome(unsafe { paths(self.0.arg, pointer(link), address.as_ptr(), port) }, link)
    }

    fn connect(&self, link: &Link, address: &str, port: u16) -> Result<Box<dyn End>> {
        let (connect, address) =
            (present(self.0.connect, "connect")?, CString::new(address).unwrap_or_default());
        let hook =
            |state| unsafe { connect(self.0.arg, pointer(link), address.as_ptr(), port, state) };
        self.0.start(link, hook).map_err(at_once)
    }

    fn listen(&self, link: &Link, address: Option<&str>, port: &mut u16) -> Result<Box<dyn End>> {
        let Some(listen) = self.0.listen else { fail!(Unable, "the transport cannot listen") };
        let address = address.and_then(|address| CString::new(address).ok());
        let address = address.as_ref().map_or(null(), |address| address.as_ptr());
        let hook = |state| unsafe { listen(self.0.arg, pointer(link), address, port, state) };
        self.0.start(link, hook).map_err(at_once)
    }
}

impl Drop for Table {
    fn drop(&mut self) {
        self.0.release.inspect(|release| unsafe { release(self.0.arg) });
    }
}

impl End for State {
    fn accept(&mut self, link: &Link) -> Result<Box<dyn End>> {
        let accept = present(self.table.accept, "accept")?;
        self.table.start(link, |state| unsafe { accept(self.state, pointer(link), state) })
    }

    fn progress(&mut self, link: &Link) -> Result<usize> {
        let mut undelivered = 0;
        let status =
            self.table.progress.map(|progress| unsafe { progress(self.state, &mut undelivered) });
        outcome(status.unwrap_or(TAPS_OK), link).map(|()| undelivered)
    }

    fn send(&mut self, link: &Link, bytes: &[u8]) -> Result<usize> {
        let (send, mut taken) = (present(self.table.send, "send")?, 0);
        outcome(unsafe { send(self.state, bytes.as_ptr(), bytes.len(), &mut taken) }, link)
            .map(|()| taken)
    }

    fn receive(&mut self, link: &Link, buffer: &mut [u8]) -> Result<Option<usize>> {
        let (receive, mut length) = (present(self.table.receive, "receive")?, 0);
        match unsafe { receive(self.state, buffer.as_mut_ptr(), buffer.len(), &mut length) } {
            TAPS_ERROR_CLOSED => Ok(None),
            TAPS_OK if length > buffer.len() => {
                fail!(BadArgument, "the transport received more than its buffer holds")
            }
            status => outcome(status, link).map(|()| Some(length)),
        }
    }

    fn shutdown(&mut self, link: &Link) -> Result<()> {
        let status = self.table.shutdown.map(|shutdown| unsafe { shutdown(self.state) });
        outcome(status.unwrap_or(TAPS_OK), link).map_err(at_once)
    }

    fn abort(&mut self) {
        self.is_abort = true;
    }

    fn use_path(&mut self, link: &Link, id: &str) -> Result<()> {
        let use_path = present(self.table.use_path, "use_path")?;
        let id = CString::new(id).unwrap_or_default();
        outcome(unsafe { use_path(self.state, id.as_ptr()) }, link).map_err(at_once)
    }

    fn address(&self, side: Side) -> Option<(String, u16)> {
        let (address, mut text, mut port) = (self.table.address?, [0u8; 256], 0);
        let side = if side == Side::Local { TAPS_SIDE_LOCAL } else { TAPS_SIDE_REMOTE };
        let status =
            unsafe { address(self.state, side, text.as_mut_ptr().cast(), text.len(), &mut port) };
        let text = CStr::from_bytes_until_nul(&text).ok().filter(|_| status == TAPS_OK)?;
        Some((text.to_string_lossy().into(), port))
    }
}

impl Drop for State {
    fn drop(&mut self) {
        self.table.close.inspect(|close| unsafe { close(self.state, self.is_abort.into()) });
    }
}

/// Adds a transport to a context. A flow uses it if "transport" names it, or if no usual transport
/// fits. It is raced like any other, and carries TLS or DTLS, and framers. One that has messages also carries QUIC,
/// as the transport "QUIC/" and its name, less any "UDP/" at the start.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn taps_add_transport(
    ctx: *mut taps_ctx,
    transport: *const taps_transport,
) -> taps_error_code {
    unsafe {
        call(ctx, |context| {
            // Only the size may be read until it is known to be right.
            let size = *present(transport.cast::<usize>().as_ref(), "transport")?;
            if !SIZES.contains(&size) {
                fail!(BadArgument, "the transport's size must be sizeof(struct taps_transport)");
            }
            // Zeros are what the later members default to.
            let mut table = std::mem::zeroed::<taps_transport>();
            transport.cast::<u8>().copy_to((&raw mut table).cast(), size);
            present(table.connect, "the transport's connect hook")?;
            present(table.send, "the transport's send hook")?;
            present(table.receive, "the transport's receive hook")?;
            present(table.close, "the transport's close hook")?;
            if table.listen.is_some() {
                present(table.accept, "the transport's accept hook")?;
            }
            if table.paths.is_some() {
                present(table.use_path, "the transport's use_path hook")?;
            }
            let capabilities = if table.capabilities.is_null() {
                "{}"
            } else {
                string(table.capabilities, "capabilities")?
            };
            let name = string(table.name, "the transport's name")?;
            let hooks = || Box::new(Table(table)) as _;
            context.add_transport(
                name,
                capabilities,
                table.max_message,
                table.is_connectionless != 0,
                hooks,
            )
        })
    }
}

/// Sets `*json` to an array with each transport's name, capabilities and status, which is "available",
/// "checking" or "unavailable". One that has two forms is listed twice. Release it with free().
#[unsafe(no_mangle)]
pub unsafe extern "C" fn taps_get_transports(
    ctx: *mut taps_ctx,
    json: *mut *mut c_char,
) -> taps_error_code {
    unsafe { call(ctx, |context| give_json(json, &context.transports()?)) }
}
