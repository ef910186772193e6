//! What this library needs of taps.h. The program that loads it has libtaps.so.

use std::ffi::{c_char, c_int, c_void};

pub type Status = c_int;
pub type Link = *mut c_void;
pub type State = *mut c_void;

pub const OK: Status = 0;
pub const WOULD_BLOCK: Status = 1;
pub const IO: Status = 3;
pub const REMOTE: Status = 9;
pub const REFUSED: Status = 11;
pub const CLOSED: Status = 13;

#[repr(C)]
pub struct Transport {
    pub size: usize,
    pub name: *const c_char,
    pub arg: State,
    pub capabilities: *const c_char,
    pub max_message: usize,
    pub status: Option<unsafe extern "C" fn(State, Link) -> Status>,
    pub connect: unsafe extern "C" fn(State, Link, *const c_char, u16, &mut State) -> Status,
    pub listen: unsafe extern "C" fn(State, Link, *const c_char, &mut u16, &mut State) -> Status,
    pub accept: unsafe extern "C" fn(State, Link, &mut State) -> Status,
    pub progress: unsafe extern "C" fn(State, &mut usize) -> Status,
    pub send: unsafe extern "C" fn(State, *const u8, usize, &mut usize) -> Status,
    pub receive: unsafe extern "C" fn(State, *mut u8, usize, &mut usize) -> Status,
    pub shutdown: unsafe extern "C" fn(State) -> Status,
    pub close: unsafe extern "C" fn(State, c_int),
    pub release: Option<unsafe extern "C" fn(State)>,
}

unsafe extern "C" {
    pub fn taps_add_transport(ctx: *mut c_void, transport: &Transport) -> Status;
    pub fn taps_link_wake(link: Link);
    pub fn taps_link_fail(link: Link, status: Status, reason: *const c_char) -> Status;
}
