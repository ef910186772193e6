//! The part of taps.h that the targets use. They run in a folder that has identity.pem.

use std::cell::RefCell;
use std::ffi::{CString, c_char, c_int, c_void};
use std::ptr::{null, null_mut};

type Handle = *mut c_void;
type Callback = Option<unsafe extern "C" fn(*mut Operations) -> c_int>;

pub const PORT: u16 = 7000;
const INTERNAL: c_int = 5;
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
    others: [usize; 21],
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
    fn taps_get_property(
        ctx: Handle,
        flow: Handle,
        name: *const c_char,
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
    fn taps_abort(ctx: Handle, flow: Handle) -> c_int;
}

thread_local! {
    /// What the flows have read, a read each.
    pub static MESSAGES: RefCell<Vec<Vec<u8>>> = RefCell::default();
    static BUFFER: RefCell<Vec<u8>> = RefCell::new(vec![0; 1 << 22]);
    /// For targets to which a new context for each input would add nothing but time.
    pub static SHARED: Context = Context::default();
}

fn is_ok(status: c_int) -> bool {
    assert_ne!(status, INTERNAL);
    status == 0
}

/// Up to the first NUL, as C would see it.
fn c_string(bytes: &[u8]) -> CString {
    CString::new(bytes.split(|&byte| byte == 0).next().unwrap()).unwrap()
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

    /// All its properties, which must be valid JSON; null once it has closed.
    pub fn properties(&self) -> serde_json::Value {
        BUFFER.with_borrow_mut(|buffer| {
            let (out, mut size) = (buffer.as_mut_ptr(), buffer.len());
            match is_ok(unsafe {
                taps_get_property(self.0.0, self.1, c"*".as_ptr(), out, &mut size)
            }) {
                true => serde_json::from_slice(&buffer[..size - 1]).unwrap(),
                false => serde_json::Value::Null,
            }
        })
    }

    pub fn open(&self) -> bool {
        is_ok(unsafe { taps_open(self.0.0, self.1, c"127.0.0.1".as_ptr(), PORT, null(), 0) })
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
