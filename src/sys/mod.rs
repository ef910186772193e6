//! Everything that is specific to Linux, behind safe functions.

pub mod datagram;
pub mod events;
pub mod file;
pub mod fork;
pub mod getaddrinfo;
pub mod interfaces;
pub mod mptcp;
pub mod multicast;
pub mod netlink;
pub mod resolv_conf;
pub mod route;
pub mod sctp;
pub mod shared_memory;
pub mod socket;
pub mod unix;

use std::ffi::{CStr, CString, c_char};
use std::io;

/// Turns a system call's -1 into its `errno`.
fn check<T: PartialOrd + Default>(result: T) -> io::Result<T> {
    if result < T::default() { Err(io::Error::last_os_error()) } else { Ok(result) }
}

/// Repeats a system call that a signal interrupted.
#[inline(always)]
pub fn retry<T>(mut call: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    loop {
        match call() {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            result => return result,
        }
    }
}

fn is_privileged() -> bool {
    // SAFETY: getauxval has no preconditions.
    unsafe { libc::getauxval(libc::AT_SECURE) != 0 }
}

/// An environment variable, unless the program is set-uid and so cannot trust it.
pub fn environment(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !is_privileged() && !value.is_empty())
}

/// The linker sends every `getenv` of this library here (see build.rs), also those of its dependencies.
#[unsafe(no_mangle)]
unsafe extern "C" fn __wrap_getenv(name: *const c_char) -> *mut c_char {
    unsafe extern "C" {
        fn secure_getenv(name: *const c_char) -> *mut c_char;
    }
    unsafe { secure_getenv(name) }
}
std::arch::global_asm!(".hidden __wrap_getenv");

pub fn host_name() -> String {
    let mut name = [0u8; 256];
    // SAFETY: the last byte is left out, so the name ends in a zero.
    unsafe { libc::gethostname(name.as_mut_ptr().cast(), name.len() - 1) };
    CStr::from_bytes_until_nul(&name).unwrap_or_default().to_string_lossy().into_owned()
}

/// The port of a name in the services database.
pub fn service_port(name: &str) -> Option<u16> {
    let name = CString::new(name).ok()?;
    // SAFETY: all zeroes is a valid addrinfo. With no host name, getaddrinfo asks no DNS server,
    // and with AF_INET each result holds a sockaddr_in.
    unsafe {
        let hints = libc::addrinfo { ai_family: libc::AF_INET, ..std::mem::zeroed() };
        let mut list = std::ptr::null_mut();
        if libc::getaddrinfo(std::ptr::null(), name.as_ptr(), &hints, &mut list) != 0 {
            return None;
        }
        let port = socket::read_address((*list).ai_addr).map(|address| address.port());
        libc::freeaddrinfo(list);
        port
    }
}

/// Bytes from the kernel's cryptographic generator.
pub fn random<const N: usize>() -> io::Result<[u8; N]> {
    const { assert!(N <= 256, "getrandom may cut longer requests short") };
    let mut bytes = [0; N];
    // SAFETY: the buffer holds N bytes.
    retry(|| check(unsafe { libc::getrandom(bytes.as_mut_ptr().cast(), N, 0) }))?;
    Ok(bytes)
}

pub fn user_id() -> u32 {
    // SAFETY: geteuid has no preconditions.
    unsafe { libc::geteuid() }
}

/// glibc keeps freed memory unless it lies at the end of the heap. musl gives it back by itself.
pub fn release_free_memory() {
    // SAFETY: it touches only memory that is free.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::malloc_trim(0)
    };
}

/// Asks the processor to have `length` bytes in its cache soon.
#[cfg(target_arch = "x86_64")]
#[inline(always)]
pub fn prefetch<T: ?Sized>(start: *const T, length: usize) {
    use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
    for line in 0..=length.div_ceil(64) {
        // SAFETY: a prefetch cannot fault, and every x86-64 has SSE.
        unsafe { _mm_prefetch::<_MM_HINT_T0>(start.cast::<i8>().wrapping_add(64 * line)) };
    }
}

#[cfg(not(target_arch = "x86_64"))]
pub fn prefetch<T: ?Sized>(_: *const T, _: usize) {}
