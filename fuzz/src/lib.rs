//! The part of taps.h that the targets use. They run in a folder that has identity.pem.

use std::any::Any;
use std::cell::{Cell, RefCell};
use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::net::TcpStream;
use std::ptr::{null, null_mut};
use std::time::Duration;

type Handle = *mut c_void;
/// With the number of inputs that it has yet to serve.
type Kept = (Box<dyn Any>, u32);
type Callback = Option<unsafe extern "C" fn(*mut Operations) -> c_int>;

pub const PORT: u16 = 7000;
const INTERNAL: c_int = 5;
const REMOTE_SIDE: c_int = 2;
const STRING: c_int = 2;
const NOWAIT: c_int = 2;

#[repr(C)]
#[derive(Default)]
struct Operations {
    user_data: usize,
    status: c_int,
    stream_id: c_int,
    ctx: usize,
    flow: usize,
    on_connected: Callback,
    on_error: Callback,
    on_readable: Callback,
    others: [usize; 12],
    on_local_candidate: Option<unsafe extern "C" fn(*mut Operations, *const c_char)>,
    later: [usize; 8],
}

#[link(name = "taps")]
unsafe extern "C" {
    fn taps_init_ctx() -> Handle;
    fn taps_free_ctx(ctx: Handle);
    fn taps_start_event_loop(ctx: Handle, mode: c_int) -> c_int;
    fn taps_load_policy(ctx: Handle, path: *const c_char) -> c_int;
    fn taps_new_flow(ctx: Handle) -> Handle;
    fn taps_set_operations(ctx: Handle, flow: Handle, ops: *const Operations) -> c_int;
    fn taps_set_property(ctx: Handle, flow: Handle, json: *const c_char) -> c_int;
    fn taps_load_properties(ctx: Handle, flow: Handle, path: *const c_char) -> c_int;
    fn taps_get_property_as(
        ctx: Handle,
        flow: Handle,
        name: *const c_char,
        kind: c_int,
        out: *mut u8,
        size: *mut usize,
    ) -> c_int;
    fn taps_secure_identity(ctx: Handle, flow: Handle, path: *const c_char, kind: c_int) -> c_int;
    fn taps_open(
        ctx: Handle,
        flow: Handle,
        host: *const c_char,
        port: u16,
        tags: *const c_void,
        count: u32,
    ) -> c_int;
    fn taps_accept(ctx: Handle, flow: Handle, port: u16, tags: *const c_void, count: u32) -> c_int;
    fn taps_read(
        ctx: Handle,
        flow: Handle,
        out: *mut u8,
        size: u32,
        length: *mut u32,
        tags: *const c_void,
        count: u32,
    ) -> c_int;
    fn taps_write(
        ctx: Handle,
        flow: Handle,
        data: *const u8,
        size: u32,
        tags: *const c_void,
        count: u32,
    ) -> c_int;
    fn taps_rendezvous(ctx: Handle, flow: Handle) -> c_int;
    fn taps_add_endpoint(ctx: Handle, flow: Handle, side: c_int, text: *const c_char) -> c_int;
    fn taps_abort(ctx: Handle, flow: Handle) -> c_int;
}

thread_local! {
    /// What the flows have read, a read each.
    pub static MESSAGES: RefCell<Vec<Vec<u8>>> = RefCell::default();
    /// What on_local_candidate has given.
    pub static LINES: RefCell<Vec<String>> = RefCell::default();
    static BUFFER: RefCell<Vec<u8>> = RefCell::new(vec![0; 1 << 22]);
    /// For targets to which a new context for each input would add nothing but time.
    pub static SHARED: &'static Context = Box::leak(Box::default());
    static KEPT: &'static Cell<Option<Kept>> = Box::leak(Box::default());
}

fn is_ok(status: c_int) -> bool {
    assert_ne!(status, INTERNAL);
    status == 0
}

/// Up to the first NUL, as C would see it.
fn c_string(bytes: &[u8]) -> CString {
    CString::new(bytes.split(|&byte| byte == 0).next().unwrap()).unwrap()
}

/// Splits an input into pieces, each of which has one byte for its kind and two for its length.
pub fn pieces(mut data: &[u8]) -> impl Iterator<Item = (u8, &[u8])> {
    std::iter::from_fn(move || {
        let [kind, high, low, tail @ ..] = data else { return None };
        let piece;
        (piece, data) =
            tail.split_at(usize::from(u16::from_be_bytes([*high, *low])).min(tail.len()));
        Some((*kind, piece))
    })
}

/// Runs `run` on what `make` has made. That serves for `inputs` inputs, or until `run` returns false,
/// as making it costs more than an input does.
pub fn with_kept<T: 'static>(
    inputs: u32,
    make: impl FnOnce() -> T,
    run: impl FnOnce(&mut T) -> bool,
) {
    let (mut kept, left) =
        KEPT.with(|kept| kept.take()).unwrap_or_else(|| (Box::new(make()), inputs));
    if run(kept.downcast_mut().unwrap()) && left > 1 {
        KEPT.with(|place| place.set(Some((kept, left - 1))));
    }
}

/// A reset leaves no socket in TIME_WAIT, where it would hold a port.
pub fn reset(stream: TcpStream) {
    socket2::SockRef::from(&stream).set_linger(Some(Duration::ZERO)).unwrap();
}

unsafe extern "C" fn on_local_candidate(_: *mut Operations, line: *const c_char) {
    LINES.with_borrow_mut(|all| all.push(unsafe { CStr::from_ptr(line) }.to_str().unwrap().into()));
}

unsafe extern "C" fn on_error(ops: *mut Operations) -> c_int {
    c_int::from(is_ok(unsafe { (*ops).status }))
}

unsafe extern "C" fn on_readable(ops: *mut Operations) -> c_int {
    BUFFER.with_borrow_mut(|buffer| {
        let (Operations { ctx, flow, .. }, mut length) = (unsafe { &*ops }, 0);
        let (out, size) = (buffer.as_mut_ptr(), buffer.len() as u32);
        if is_ok(unsafe { taps_read(*ctx as _, *flow as _, out, size, &mut length, null(), 0) }) {
            MESSAGES.with_borrow_mut(|all| all.push(buffer[..length as usize].into()));
        }
    });
    0
}

pub struct Context(Handle);

impl Default for Context {
    fn default() -> Self {
        Self(unsafe { taps_init_ctx() })
    }
}

impl Context {
    pub fn flow(&self, properties: &str) -> Flow<'_> {
        let flow = Flow(self, unsafe { taps_new_flow(self.0) });
        let ops = Operations {
            on_error: Some(on_error),
            on_readable: Some(on_readable),
            on_local_candidate: Some(on_local_candidate),
            ..Operations::default()
        };
        assert!(is_ok(unsafe { taps_set_operations(self.0, flow.1, &ops) }));
        assert!(flow.set(properties.as_bytes()));
        flow
    }

    pub fn run(&self, passes: usize) {
        (0..passes).for_each(|_| assert!(is_ok(unsafe { taps_start_event_loop(self.0, NOWAIT) })));
    }

    pub fn load_policy(&self, path: &str) -> bool {
        is_ok(unsafe { taps_load_policy(self.0, c_string(path.as_bytes()).as_ptr()) })
    }
}

impl Drop for Context {
    fn drop(&mut self) {
        unsafe { taps_free_ctx(std::mem::replace(&mut self.0, null_mut())) }
    }
}

/// It is aborted when it is dropped.
pub struct Flow<'a>(&'a Context, Handle);

impl Flow<'_> {
    pub fn set(&self, json: &[u8]) -> bool {
        is_ok(unsafe { taps_set_property(self.0.0, self.1, c_string(json).as_ptr()) })
    }

    pub fn load(&self, path: &str) -> bool {
        is_ok(unsafe { taps_load_properties(self.0.0, self.1, c_string(path.as_bytes()).as_ptr()) })
    }

    /// It must be valid JSON. It is null once the flow has closed.
    pub fn json(&self, name: &str) -> serde_json::Value {
        self.text(name).map(|text| serde_json::from_str(&text).unwrap()).unwrap_or_default()
    }

    /// It must be UTF-8.
    pub fn text(&self, name: &str) -> Option<String> {
        BUFFER.with_borrow_mut(|buffer| {
            let (name, mut size) = (c_string(name.as_bytes()), buffer.len());
            let out = buffer.as_mut_ptr();
            is_ok(unsafe {
                taps_get_property_as(self.0.0, self.1, name.as_ptr(), STRING, out, &mut size)
            })
            .then(|| str::from_utf8(&buffer[..size - 1]).unwrap().into())
        })
    }

    pub fn is(&self, state: &str) -> bool {
        self.text("connState").is_some_and(|own| own == state)
    }

    pub fn open(&self, host: &CStr) -> bool {
        is_ok(unsafe { taps_open(self.0.0, self.1, host.as_ptr(), PORT, null(), 0) })
    }

    pub fn write(&self, data: &[u8]) -> bool {
        is_ok(unsafe { taps_write(self.0.0, self.1, data.as_ptr(), data.len() as u32, null(), 0) })
    }

    /// Returns its first lines.
    pub fn rendezvous(&self) -> Vec<String> {
        LINES.take();
        assert!(is_ok(unsafe { taps_rendezvous(self.0.0, self.1) }));
        self.0.run(2);
        LINES.take()
    }

    pub fn add_remote(&self, text: &[u8]) -> bool {
        is_ok(unsafe { taps_add_endpoint(self.0.0, self.1, REMOTE_SIDE, c_string(text).as_ptr()) })
    }

    pub fn add_identity(&self) {
        assert!(is_ok(unsafe {
            taps_secure_identity(self.0.0, self.1, c"identity.pem".as_ptr(), 3)
        }));
    }

    pub fn listen(&self, port: u16) {
        assert!(is_ok(unsafe { taps_accept(self.0.0, self.1, port, null(), 0) }));
    }
}

impl Drop for Flow<'_> {
    fn drop(&mut self) {
        is_ok(unsafe { taps_abort(self.0.0, self.1) });
        self.0.run(1);
    }
}
