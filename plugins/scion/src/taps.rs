//! What this library needs of taps.h. The program that loads it has libtaps.so.

use std::ffi::{CString, c_char, c_int, c_void};
use std::os::fd::AsRawFd;

pub type Status = c_int;
pub type State = *mut c_void;

pub const OK: Status = 0;
pub const WOULD_BLOCK: Status = 1;
pub const IO: Status = 3;
pub const DNS: Status = 4;
pub const BAD_ARGUMENT: Status = 2;
pub const UNABLE: Status = 7;
pub const REFUSED: Status = 11;
pub const SIDE_LOCAL: c_int = 1;

#[repr(C)]
pub struct Transport {
    pub size: usize,
    pub name: *const c_char,
    pub arg: State,
    pub capabilities: *const c_char,
    pub max_message: usize,
    pub status: unsafe extern "C" fn(State, Link) -> Status,
    pub connect: unsafe extern "C" fn(State, Link, *const c_char, u16, &mut State) -> Status,
    pub listen: unsafe extern "C" fn(State, Link, *const c_char, &mut u16, &mut State) -> Status,
    pub accept: unsafe extern "C" fn(State, Link, &mut State) -> Status,
    pub progress: unsafe extern "C" fn(State, &mut usize) -> Status,
    pub send: unsafe extern "C" fn(State, *const u8, usize, &mut usize) -> Status,
    pub receive: unsafe extern "C" fn(State, *mut u8, usize, &mut usize) -> Status,
    pub shutdown: Option<unsafe extern "C" fn(State) -> Status>,
    pub close: unsafe extern "C" fn(State, c_int),
    pub release: unsafe extern "C" fn(State),
    pub is_connectionless: c_int,
    pub address: unsafe extern "C" fn(State, c_int, *mut u8, usize, &mut u16) -> Status,
    pub paths: unsafe extern "C" fn(State, Link, *const c_char, u16) -> Status,
    pub use_path: unsafe extern "C" fn(State, *const c_char) -> Status,
}

unsafe extern "C" {
    pub fn taps_add_transport(ctx: *mut c_void, transport: &Transport) -> Status;
    fn taps_link_wake(link: Link);
    fn taps_link_watch(link: Link, fd: c_int) -> Status;
    fn taps_link_fail(link: Link, status: Status, reason: *const c_char) -> Status;
    fn taps_link_add_path(
        link: Link,
        id: *const c_char,
        mtu: usize,
        facts: *const c_char,
    ) -> Status;
    fn taps_link_paths_changed(link: Link);
    fn taps_link_path_down(link: Link, id: *const c_char);
}

/// A status other than OK, and its cause.
pub struct Failure(pub Status, pub String);

pub type Result<T> = std::result::Result<T, Failure>;

impl Failure {
    pub fn would_block() -> Self {
        Self(WOULD_BLOCK, String::new())
    }
}

impl From<std::io::Error> for Failure {
    fn from(error: std::io::Error) -> Self {
        match error.kind() {
            std::io::ErrorKind::WouldBlock => Self::would_block(),
            _ => Self(IO, error.to_string()),
        }
    }
}

/// Whoever keeps one lets go of it before its `close` or `release` returns.
#[repr(transparent)]
#[derive(Clone, Copy, PartialEq)]
pub struct Link(*mut c_void);

// SAFETY: another thread calls only `wake` and `paths_changed`, which allow that.
unsafe impl Send for Link {}

fn c_text(text: &str) -> CString {
    CString::new(text).unwrap_or_default()
}

// SAFETY, for each call: the link is alive, and the strings outlast the call.
impl Link {
    pub fn wake(self) {
        unsafe { taps_link_wake(self) }
    }

    pub fn watch(self, socket: &impl AsRawFd) -> Result<()> {
        match unsafe { taps_link_watch(self, socket.as_raw_fd()) } {
            OK => Ok(()),
            status => Err(Failure(status, "cannot watch the socket".into())),
        }
    }

    /// What a hook returns.
    pub fn report(self, result: Result<()>) -> Status {
        match result {
            Ok(()) => OK,
            Err(Failure(WOULD_BLOCK, _)) => WOULD_BLOCK,
            Err(Failure(status, cause)) => unsafe {
                taps_link_fail(self, status, c_text(&cause).as_ptr())
            },
        }
    }

    /// libtaps reports a path that it does not accept.
    pub fn add_path(self, id: &str, mtu: usize, facts: &str) {
        unsafe { taps_link_add_path(self, c_text(id).as_ptr(), mtu, c_text(facts).as_ptr()) };
    }

    pub fn paths_changed(self) {
        unsafe { taps_link_paths_changed(self) }
    }

    pub fn path_down(self, id: &str) {
        unsafe { taps_link_path_down(self, c_text(id).as_ptr()) }
    }
}
