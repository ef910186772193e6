//! The closing part of a connection: when it ends for idleness, and when its close is over.

use std::time::{Duration, Instant};

use super::closer::{CloseProgress, Closer, Verdict};
use crate::error::{Code, Error, Result};
use crate::text;
use crate::transport::Delivery;

/// When to look again, or how the flow ends.
pub enum Outlook {
    Wait(Option<Instant>),
    Over(Result<()>),
}

enum State {
    /// `quiet_since` is `None` after activity, which spares reading the clock for each. `held` is
    /// what was unacknowledged when `idleTimeout` last ran out.
    Open {
        quiet_since: Option<Instant>,
        held: u32,
    },
    /// Most closes are complete before their first look. This has the time since when one has waited.
    Closing(Option<Instant>),
    Assessing(Box<Closer>),
}

pub struct Lifetime(State);

/// What a close waits for, beyond what the channel holds.
pub struct Remainder {
    /// What is left in the send queue.
    pub queued: u64,
    /// The queue waits for our own cap on the rate, which is no stall.
    pub is_capped: bool,
    /// We have sent something, and the peer has not ended its data.
    pub peer_may_be_reading: bool,
    /// Input arrived since the last look.
    pub heard: bool,
}

impl Lifetime {
    pub fn open() -> Self {
        Self(State::Open { quiet_since: None, held: 0 })
    }

    pub fn is_closing(&self) -> bool {
        !matches!(self.0, State::Open { .. })
    }

    pub fn close(&mut self) {
        if !self.is_closing() {
            self.0 = State::Closing(None);
        }
    }

    pub fn note_activity(&mut self) {
        if let State::Open { quiet_since, .. } = &mut self.0 {
            *quiet_since = None;
        }
    }

    /// For a flow that is open, and has an idle `timeout`.
    pub fn watch_idle<'a>(
        &mut self,
        timeout: Duration,
        delivery: impl FnOnce() -> Delivery<'a>,
        now: Instant,
    ) -> Outlook {
        let State::Open { quiet_since, held } = &mut self.0 else { return Outlook::Wait(None) };
        let quiet_since = quiet_since.get_or_insert(now);
        if now >= *quiet_since + timeout {
            // What the transport holds drains without any event.
            let delivery = delivery();
            let unacknowledged = delivery.backlog.unacknowledged() as u32;
            if std::mem::replace(held, unacknowledged) != unacknowledged {
                *quiet_since = now;
            }
            if let Some(time) = delivery.yielded_at {
                *quiet_since = time.max(*quiet_since);
            }
        }
        if now < *quiet_since + timeout {
            return Outlook::Wait(Some(*quiet_since + timeout));
        }
        let message = format!("the flow was idle for {} (idleTimeout)", text::duration(timeout));
        Outlook::Over(Err(Error::new(Code::TimedOut, message)))
    }

    /// For a flow that is closing.
    pub fn watch_close(
        &mut self,
        timeout: Option<Duration>,
        delivery: &Delivery<'_>,
        remainder: &Remainder,
        now: Instant,
    ) -> Outlook {
        if remainder.is_capped {
            self.0 = State::Closing(None);
        }
        let began = match &mut self.0 {
            State::Open { .. } => return Outlook::Wait(None),
            State::Closing(began) => *began.get_or_insert(now),
            State::Assessing(closer) => closer.began(),
        };
        let must_linger = remainder.peer_may_be_reading && delivery.lingers;
        if must_linger && let Some(time) = Closer::first_look(began, timeout, now) {
            return Outlook::Wait(Some(time));
        }
        let held = delivery.backlog.unacknowledged().saturating_add((!delivery.is_flushed).into());
        let progress = CloseProgress {
            outstanding: held.saturating_add(remainder.queued),
            must_linger: must_linger || delivery.awaits_verdict,
            heard: remainder.heard || delivery.awaits_verdict,
            yielded_at: delivery.yielded_at,
        };
        if progress.is_complete() {
            return Outlook::Over(Ok(()));
        }
        self.assess(&progress, began, timeout, now)
    }

    #[inline(never)]
    fn assess(
        &mut self,
        progress: &CloseProgress,
        began: Instant,
        timeout: Option<Duration>,
        now: Instant,
    ) -> Outlook {
        let mut closer = match std::mem::replace(&mut self.0, State::Closing(None)) {
            State::Assessing(closer) => closer,
            _ => Box::new(Closer::new(began)),
        };
        let verdict = closer.assess(progress, timeout, now);
        self.0 = State::Assessing(closer);
        match verdict {
            Verdict::Wait(until) => Outlook::Wait(Some(until)),
            Verdict::Done => Outlook::Over(Ok(())),
            Verdict::Stalled(left) => {
                Outlook::Over(Err(stalled(left, timeout.unwrap_or_default())))
            }
        }
    }
}

fn stalled(left: u64, timeout: Duration) -> Error {
    // A transport may count the end of data as a byte.
    let rest = if left > 1 { format!("{left} bytes were") } else { "the end was".into() };
    let time = text::duration(timeout);
    let message = format!("the peer took nothing for {time} (closeTimeout); {rest} not delivered");
    Error::new(Code::TimedOut, message)
}
