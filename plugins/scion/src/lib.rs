//! SCION for libtaps. `add_transport` gives a context "UDP/SCION", and with it "QUIC/SCION".
//!
//! This file has the hooks. They run on the loop's thread, as does all but `daemon.rs`.

mod client;
mod daemon;
mod directory;
mod packet;
mod path;
mod server;
mod socket;
mod taps;
mod turns;

use std::ffi::{CStr, c_char, c_int, c_void};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;

use sciparse::address::ip_addr::ScionIpAddr;
use sciparse::address::ip_socket_addr::ScionSocketIpAddr;

use client::Client;
use directory::Directory;
use server::{Listener, Peer};
use taps::{BAD_ARGUMENT, Failure, IO, Link, Result, SIDE_LOCAL, State, Status, Transport};

/// A server does not learn its paths' MTUs. This fits Ethernet, on a path of up to five ASes.
const LONGEST_MESSAGE: usize = 1350;

enum End {
    Client(Box<Client>),
    Listener(Listener),
    Peer(Peer),
}

struct Connection {
    end: End,
    link: Link,
}

/// A panic in the SDK, as over a strange packet, must not reach C.
fn guard(link: Link, hook: impl FnOnce() -> Result<()>) -> Status {
    let failure = |_| Err(Failure(IO, "the SCION library has failed".into()));
    link.report(catch_unwind(AssertUnwindSafe(hook)).unwrap_or_else(failure))
}

// SAFETY, for all that follows: libtaps passes the pointers that its header promises, and `arg` and `state`
// are those that this file has made.

unsafe fn directory<'a>(arg: State) -> &'a Rc<Directory> {
    unsafe { &*arg.cast() }
}

unsafe fn with_end(state: State, hook: impl FnOnce(&mut End) -> Result<()>) -> Status {
    let Connection { end, link } = unsafe { &mut *state.cast() };
    guard(*link, || hook(end))
}

fn start(link: Link, state: &mut State, end: impl FnOnce() -> Result<End>) -> Status {
    guard(link, || {
        *state = Box::into_raw(Box::new(Connection { end: end()?, link })).cast();
        Ok(())
    })
}

/// Takes "1-ff00:0:110,192.0.2.7", also with the host in brackets.
unsafe fn parse(address: *const c_char, port: u16) -> Result<ScionSocketIpAddr> {
    const EXAMPLE: &str = "a SCION address such as 1-ff00:0:110,192.0.2.7";
    if address.is_null() {
        return Err(Failure(BAD_ARGUMENT, format!("\"transportAddress\" must be {EXAMPLE}")));
    }
    let text = unsafe { CStr::from_ptr(address) }.to_string_lossy();
    match text.replace(",[", ",").trim_end_matches(']').parse::<ScionIpAddr>() {
        Ok(host) if host.isd_asn().is_wildcard() || host.ip().is_unspecified() => Err(Failure(
            BAD_ARGUMENT,
            "is a wildcard; SCION needs one AS and one IP address".into(),
        )),
        Ok(host) => Ok(ScionSocketIpAddr::new(host.isd_asn(), host.ip(), port)),
        Err(_) => Err(Failure(BAD_ARGUMENT, format!("is not {EXAMPLE}"))),
    }
}

unsafe extern "C" fn status(arg: State, link: Link) -> Status {
    guard(link, || unsafe { directory(arg) }.status(link))
}

unsafe extern "C" fn paths(arg: State, link: Link, address: *const c_char, port: u16) -> Status {
    guard(link, || {
        let remote = unsafe { parse(address, port) }?;
        if port == 0 {
            return Err(Failure(BAD_ARGUMENT, "cannot connect to port 0".into()));
        }
        for path in unsafe { directory(arg) }.paths(remote.isd_asn())? {
            link.add_path(&path.id, path.longest_payload(remote), &path.facts());
        }
        Ok(())
    })
}

unsafe extern "C" fn connect(
    arg: State,
    link: Link,
    address: *const c_char,
    port: u16,
    state: &mut State,
) -> Status {
    let (directory, remote) = unsafe { (directory(arg), parse(address, port)) };
    start(link, state, || Ok(End::Client(Client::new(directory, link, remote?).into())))
}

unsafe extern "C" fn use_path(state: State, id: *const c_char) -> Status {
    unsafe {
        with_end(state, |end| match end {
            End::Client(client) => client.use_path(&CStr::from_ptr(id).to_string_lossy()),
            End::Listener(_) | End::Peer(_) => Err(misused()),
        })
    }
}

unsafe extern "C" fn listen(
    arg: State,
    link: Link,
    address: *const c_char,
    port: &mut u16,
    state: &mut State,
) -> Status {
    let (directory, local) = unsafe { (directory(arg), parse(address, *port)) };
    start(link, state, || {
        let listener = Listener::bind(directory, link, local?)?;
        *port = listener.local().port();
        Ok(End::Listener(listener))
    })
}

unsafe extern "C" fn accept(listener: State, link: Link, state: &mut State) -> Status {
    start(link, state, || match unsafe { &(*listener.cast::<Connection>()).end } {
        End::Listener(listener) => listener.accept(link).map(End::Peer),
        End::Client(_) | End::Peer(_) => Err(misused()),
    })
}

/// It is called in each of a connection's turns, also while the program does not read.
unsafe extern "C" fn progress(state: State, _undelivered: &mut usize) -> Status {
    unsafe {
        with_end(state, |end| match end {
            End::Client(client) => client.poll(),
            End::Peer(peer) => peer.poll(),
            End::Listener(_) => Err(misused()),
        })
    }
}

unsafe extern "C" fn send(
    state: State,
    bytes: *const u8,
    length: usize,
    taken: &mut usize,
) -> Status {
    *taken = length;
    unsafe {
        let message = if length == 0 { &[] } else { std::slice::from_raw_parts(bytes, length) };
        with_end(state, |end| match end {
            End::Client(client) => client.send(message),
            End::Peer(peer) => peer.send(message),
            End::Listener(_) => Err(misused()),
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
        with_end(state, |end| {
            let message = match end {
                End::Client(client) => client.receive(),
                End::Peer(peer) => peer.receive(),
                End::Listener(_) => return Err(misused()),
            };
            let message = message.ok_or_else(Failure::would_block)?;
            *length = message.len().min(size);
            buffer.copy_from(message.as_ptr(), *length);
            Ok(())
        })
    }
}

unsafe extern "C" fn address(
    state: State,
    side: c_int,
    text: *mut u8,
    size: usize,
    port: &mut u16,
) -> Status {
    unsafe {
        with_end(state, |end| {
            let ends = match end {
                End::Client(client) => client.ends(),
                End::Peer(peer) => Some(peer.ends()),
                End::Listener(_) => None,
            };
            let (local, remote) = ends.ok_or_else(Failure::would_block)?;
            let address = if side == SIDE_LOCAL { local } else { remote };
            let host = format!("{},{}\0", address.isd_asn(), address.ip());
            text.copy_from(host.as_ptr(), host.len().min(size));
            *port = address.port();
            Ok(())
        })
    }
}

unsafe extern "C" fn close(state: State, _is_abort: c_int) {
    drop(unsafe { Box::from_raw(state.cast::<Connection>()) });
}

unsafe extern "C" fn release(arg: State) {
    drop(unsafe { Box::from_raw(arg.cast::<Rc<Directory>>()) });
}

fn misused() -> Failure {
    Failure(BAD_ARGUMENT, "this hook is not for this kind of end".into())
}

/// # Safety
/// `ctx` is a context of libtaps.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn add_transport(ctx: *mut c_void) -> Status {
    let arg = Box::into_raw(Box::new(Rc::new(Directory::new()))).cast();
    let transport = Transport {
        size: size_of::<Transport>(),
        name: c"UDP/SCION".as_ptr(),
        arg,
        capabilities: c"{reliability: false, preserveOrder: false, congestionControl: false}"
            .as_ptr(),
        max_message: LONGEST_MESSAGE,
        status,
        connect,
        listen,
        accept,
        progress,
        send,
        receive,
        shutdown: None,
        close,
        release,
        is_connectionless: 1,
        address,
        paths,
        use_path,
    };
    unsafe {
        let status = taps::taps_add_transport(ctx, &transport);
        if status != taps::OK {
            release(arg);
        }
        status
    }
}
