//! What a descriptor is known to be ready for.

use std::ops::BitOr;

use mio::event::Event;

/// Set by events; cleared by the owner once the kernel says that it would block.
#[derive(Clone, Copy)]
pub struct Ready(u8);

impl Ready {
    pub const NONE: Self = Self(0);
    pub const READ: Self = Self(1);
    pub const WRITE: Self = Self(2);
    pub const ERROR: Self = Self(4);
    /// A read may stop short although more follows: the end of the stream, or urgent data.
    pub const MARK: Self = Self(8);
    /// The end of the stream has arrived, or a reset.
    pub const END: Self = Self(16);

    pub fn intersects(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }

    pub fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }

    fn when(self, condition: bool) -> Self {
        if condition { self } else { Self::NONE }
    }
}

impl BitOr for Ready {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl From<&Event> for Ready {
    fn from(event: &Event) -> Self {
        Self::READ.when(event.is_readable() || event.is_read_closed())
            | Self::WRITE.when(event.is_writable() || event.is_write_closed())
            | Self::ERROR.when(event.is_error())
            | Self::MARK.when(event.is_read_closed() || event.is_priority())
            | Self::END.when(event.is_read_closed())
    }
}
