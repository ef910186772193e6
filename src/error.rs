//! The one error type: a code for programs and a sentence for people.

use std::borrow::Cow;
use std::fmt::{self, Display};
use std::io;
use std::ops::{Deref, DerefMut};

pub type Result<T> = std::result::Result<T, Error>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Code {
    WouldBlock,
    BadArgument,
    Io,
    Dns,
    Internal,
    Security,
    Unable,
    MessageTooBig,
    Remote,
    OutOfMemory,
    Refused,
    TimedOut,
    Closed,
}

/// It is one word, so that a `Result` that succeeds passes in registers.
#[derive(Clone, Debug)]
pub struct Error(Box<Details>);

#[derive(Clone, Debug)]
pub struct Details {
    pub code: Code,
    pub message: Cow<'static, str>,
    /// One end rejected the other's certificate.
    pub is_certificate: bool,
    /// The peer closed a secure stream in good order, but without saying so securely.
    pub is_truncation: bool,
    /// What the client remembered of the server is to blame, so a handshake without that may succeed.
    pub is_stale_session: bool,
    /// The peer has no room for now, and a blocking call would have waited.
    pub is_busy: bool,
}

/// Returns early with an [`Error`] of the given [`Code`] and a formatted message.
macro_rules! fail {
    ($code:ident, $($message:tt)+) => {
        return Err($crate::error::Error::new($crate::error::Code::$code, format!($($message)+)))
    };
}
pub(crate) use fail;

impl Error {
    /// Being cold, it moves every path that fails out of the way of those that do not.
    #[cold]
    #[inline(never)]
    pub fn new(code: Code, message: impl Into<Cow<'static, str>>) -> Self {
        Self(Box::new(Details {
            code,
            message: message.into(),
            is_certificate: false,
            is_truncation: false,
            is_stale_session: false,
            is_busy: false,
        }))
    }

    pub fn would_block() -> Self {
        Self::new(Code::WouldBlock, "there is nothing to read yet")
    }

    pub fn is_would_block(&self) -> bool {
        self.code == Code::WouldBlock
    }

    /// Says what was being done, in front of the cause.
    pub fn during(mut self, action: impl Display) -> Self {
        self.message = format!("{action}: {}", self.message).into();
        self
    }

    pub fn with_code(mut self, code: Code) -> Self {
        self.code = code;
        self
    }

    pub fn with(mut self, change: impl FnOnce(&mut Details)) -> Self {
        change(&mut self);
        self
    }
}

impl Deref for Error {
    type Target = Details;

    fn deref(&self) -> &Details {
        &self.0
    }
}

impl DerefMut for Error {
    fn deref_mut(&mut self) -> &mut Details {
        &mut self.0
    }
}

impl Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

/// So that it can pass through a function that gives `io::Error`.
impl std::error::Error for Error {}

impl From<io::Error> for Error {
    #[cold]
    fn from(error: io::Error) -> Self {
        let error = match error.downcast::<Self>() {
            Ok(own) => return own,
            Err(error) => error,
        };
        let code = match error.raw_os_error() {
            Some(libc::ECONNREFUSED) => Code::Refused,
            Some(libc::ECONNRESET | libc::EPIPE) => Code::Remote,
            Some(libc::ETIMEDOUT) => Code::TimedOut,
            Some(libc::ENOMEM) => Code::OutOfMemory,
            Some(libc::EAFNOSUPPORT | libc::EPROTONOSUPPORT | libc::EADDRNOTAVAIL) => Code::Unable,
            Some(libc::EMSGSIZE) => Code::MessageTooBig,
            _ => Code::Io,
        };
        let text = error.to_string();
        let mut letters = text.split(" (os error").next().unwrap_or_default().chars();
        let first = letters.next().map(|letter| letter.to_ascii_lowercase());
        Self::new(code, first.into_iter().chain(letters).collect::<String>())
    }
}
