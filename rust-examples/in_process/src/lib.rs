//! A transport for libtaps that joins the contexts of one process, whichever threads run them.
//!
//! Call `add_transport` on each context, and set `{"transport": "in-process"}`. Ports are its own.

mod taps;

use std::collections::{BTreeMap, VecDeque};
use std::ffi::{CStr, c_char, c_int, c_void};
use std::io::Read;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use taps::*;

const CAPACITY: usize = 256 * 1024;

static LISTENERS: Mutex<BTreeMap<u16, (Bell, VecDeque<Pipe>)>> = Mutex::new(BTreeMap::new());

/// A link, which is kept under a lock and removed before `close` returns.
struct Bell(Link);

// SAFETY: any thread may wake a link.
unsafe impl Send for Bell {}

impl Bell {
    fn ring(&self) {
        unsafe { taps_link_wake(self.0) }
    }
}

/// What has come to one end.
#[derive(Default)]
struct Side {
    bell: Option<Bell>,
    bytes: VecDeque<u8>,
    peer_has_ended: bool,
    peer_is_gone: bool,
    is_reset: bool,
}

/// The client's side, and the server's.
type Pipe = Arc<Mutex<[Side; 2]>>;

enum End {
    Listener(u16),
    Connection(Pipe, usize, Link),
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

fn fail(link: Link, status: Status, reason: &CStr) -> Status {
    unsafe { taps_link_fail(link, status, reason.as_ptr()) }
}

fn start(end: End, state: &mut State) -> Status {
    if let End::Connection(pipe, side, link) = &end {
        lock(pipe)[*side].bell = Some(Bell(*link));
    }
    *state = Box::into_raw(Box::new(end)).cast();
    OK
}

/// Runs `work` on our side and the peer's.
unsafe fn with(state: State, work: impl FnOnce(&mut Side, &mut Side, Link) -> Status) -> Status {
    let End::Connection(pipe, side, link) = (unsafe { &*state.cast::<End>() }) else { return IO };
    let [client, server] = &mut *lock(pipe);
    if *side == 0 { work(client, server, *link) } else { work(server, client, *link) }
}

fn tell(side: &Side) -> Status {
    side.bell.iter().for_each(Bell::ring);
    OK
}

extern "C" fn connect(
    _: State,
    link: Link,
    _: *const c_char,
    port: u16,
    state: &mut State,
) -> Status {
    let (mut listeners, pipe) = (lock(&LISTENERS), Pipe::default());
    let Some((bell, backlog)) = listeners.get_mut(&port) else {
        return fail(link, REFUSED, c"connection refused");
    };
    backlog.push_back(pipe.clone());
    bell.ring();
    start(End::Connection(pipe, 0, link), state)
}

extern "C" fn listen(
    _: State,
    link: Link,
    _: *const c_char,
    port: &mut u16,
    state: &mut State,
) -> Status {
    let mut listeners = lock(&LISTENERS);
    let mut choices = if *port == 0 { 1..=u16::MAX } else { *port..=*port };
    let Some(free) = choices.find(|port| !listeners.contains_key(port)) else {
        return fail(link, IO, c"address already in use");
    };
    listeners.insert(free, (Bell(link), VecDeque::new()));
    *port = free;
    start(End::Listener(free), state)
}

unsafe extern "C" fn accept(listener: State, link: Link, state: &mut State) -> Status {
    let End::Listener(port) = (unsafe { &*listener.cast::<End>() }) else { return IO };
    let next = lock(&LISTENERS).get_mut(port).and_then(|(_, backlog)| backlog.pop_front());
    next.map_or(WOULD_BLOCK, |pipe| start(End::Connection(pipe, 1, link), state))
}

unsafe extern "C" fn progress(state: State, undelivered: &mut usize) -> Status {
    *undelivered = 0;
    let check = |own: &mut Side, _: &mut Side, link| match own.is_reset {
        true => fail(link, REMOTE, c"the peer reset the connection"),
        false => OK,
    };
    unsafe { with(state, check) }
}

unsafe extern "C" fn send(
    state: State,
    bytes: *const u8,
    length: usize,
    taken: &mut usize,
) -> Status {
    unsafe {
        with(state, |own, peer, link| {
            if own.peer_is_gone {
                return fail(link, REMOTE, c"the peer has closed the connection");
            }
            *taken = length.min(CAPACITY - peer.bytes.len());
            peer.bytes.extend(std::slice::from_raw_parts(bytes, *taken));
            if *taken == 0 { WOULD_BLOCK } else { tell(peer) }
        })
    }
}

unsafe extern "C" fn receive(
    state: State,
    buffer: *mut u8,
    size: usize,
    length: &mut usize,
) -> Status {
    unsafe {
        with(state, |own, peer, _| {
            *length = own.bytes.read(std::slice::from_raw_parts_mut(buffer, size)).unwrap_or(0);
            match *length {
                0 if own.peer_has_ended => CLOSED,
                0 => WOULD_BLOCK,
                _ => tell(peer),
            }
        })
    }
}

unsafe extern "C" fn shutdown(state: State) -> Status {
    unsafe {
        with(state, |_, peer, _| {
            peer.peer_has_ended = true;
            tell(peer)
        })
    }
}

fn leave(pipe: &Pipe, side: usize, is_abort: bool) {
    let sides = &mut *lock(pipe);
    sides[side].bell = None;
    let peer = &mut sides[1 - side];
    (peer.peer_is_gone, peer.is_reset) = (true, is_abort);
    peer.peer_has_ended |= !is_abort;
    tell(peer);
}

unsafe extern "C" fn close(state: State, is_abort: c_int) {
    match *unsafe { Box::from_raw(state.cast::<End>()) } {
        End::Connection(pipe, side, _) => leave(&pipe, side, is_abort != 0),
        End::Listener(port) => {
            let waiting = lock(&LISTENERS).remove(&port).into_iter().flat_map(|(_, all)| all);
            waiting.for_each(|pipe| leave(&pipe, 1, true));
        }
    }
}

/// # Safety
/// `ctx` must be a context of libtaps.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn add_transport(ctx: *mut c_void) -> Status {
    let transport = Transport {
        size: size_of::<Transport>(),
        name: c"in-process".as_ptr(),
        arg: std::ptr::null_mut(),
        capabilities: cr#"{"activeReadBeforeSend": true}"#.as_ptr(),
        max_message: 0,
        status: None,
        connect,
        listen,
        accept,
        progress,
        send,
        receive,
        shutdown,
        close,
        release: None,
    };
    unsafe { taps_add_transport(ctx, &transport) }
}
