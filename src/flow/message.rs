//! Message Properties (RFC 9622 section 9.1.3): one write's tags, over the flow's defaults.

use std::ffi::CStr;
use std::net::IpAddr;
use std::rc::Rc;
use std::time::{Duration, Instant};

use crate::error::{Code, Error, Result, fail};
use crate::establish::Stack;
use crate::properties::{Id, IdSet, PropertySet, profile_dscp};
use crate::reactor::Clock;
use crate::transport::{Abandon, Channel, SendOptions};

const USUAL_PRIORITY: u32 = 100;
/// The properties that stand in for a write's tags.
const DEFAULTS: [Id; 10] = [
    Id::MsgPriority,
    Id::MsgLifetime,
    Id::MsgCapacityProfile,
    Id::SafelyReplayable,
    Id::Final,
    Id::MsgReliable,
    Id::MsgOrdered,
    Id::MsgChecksumLen,
    Id::NoFragmentation,
    Id::NoSegmentation,
];

/// The tags of one write; `None` leaves it to the flow's properties.
#[derive(Clone, Default)]
pub struct WriteOptions {
    pub context: i32,
    pub is_final: Option<bool>,
    pub unfinished: bool,
    pub in_batch: bool,
    pub is_text: bool,
    pub destination: Option<IpAddr>,
    pub stream: u16,
    pub replayable: Option<bool>,
    pub lifetime: Option<Duration>,
    pub priority: Option<u32>,
    pub ordered: Option<bool>,
    pub reliable: Option<bool>,
    pub no_fragmentation: Option<bool>,
    pub no_segmentation: Option<bool>,
    pub abandon: Option<Abandon>,
    pub coverage: Option<u16>,
    pub dscp: Option<u8>,
    pub ecn: Option<u8>,
    pub metadata: Option<Rc<CStr>>,
}

/// What a message asks of the transport.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Demands {
    reliable: Option<bool>,
    ordered: Option<bool>,
    abandon: Option<Abandon>,
    coverage: Option<u16>,
    only_once: bool,
    no_fragmentation: bool,
    no_segmentation: bool,
}

/// What is kept with a write.
#[derive(Clone, PartialEq)]
pub struct Label {
    pub how: SendOptions,
    /// Set if the application wants to hear what becomes of it.
    pub context: Option<i32>,
    /// It may go as early data.
    pub is_early: bool,
    pub priority: u32,
    pub expires: Option<Instant>,
    demands: Demands,
}

impl Label {
    /// Whether the flow has any of the properties that `new` reads.
    #[inline]
    pub fn has_defaults(properties: &PropertySet) -> bool {
        properties.has_any(const { IdSet::of(&DEFAULTS) })
    }

    pub fn new(
        options: &WriteOptions,
        properties: &PropertySet,
        is_tracked: bool,
        is_up: bool,
        clock: &Clock,
    ) -> Self {
        let default = |id| {
            assert!(DEFAULTS.contains(&id));
            properties.is_set(id).then_some(id)
        };
        let flag = |tag: Option<bool>, id| tag.or_else(|| properties.get(default(id)?).as_bool());
        let priority =
            options.priority.or_else(|| Some(properties.limit(default(Id::MsgPriority)?) as u32));
        let lifetime = options.lifetime.or_else(|| properties.time(default(Id::MsgLifetime)?));
        let dscp = options
            .dscp
            .or_else(|| properties.text(default(Id::MsgCapacityProfile)?).map(profile_dscp));
        let traffic_class = (dscp.is_some() || options.ecn.is_some()).then(|| {
            let usual = properties.datagram_class();
            dscp.map_or(usual & !3, |dscp| dscp << 2) | options.ecn.unwrap_or(usual & 3)
        });
        let (replayable, is_final) = (
            flag(options.replayable, Id::SafelyReplayable),
            flag(options.is_final, Id::Final) == Some(true),
        );
        Self {
            how: SendOptions {
                is_text: options.is_text,
                stream: options.stream,
                traffic_class,
                metadata: options.metadata.clone(),
                ..SendOptions::default()
            },
            context: is_tracked.then_some(options.context),
            is_early: !is_up && replayable == Some(true),
            priority: if is_final { u32::MAX } else { priority.unwrap_or(USUAL_PRIORITY) },
            expires: lifetime.map(|lifetime| clock.now() + lifetime),
            demands: Demands {
                reliable: flag(options.reliable, Id::MsgReliable),
                ordered: flag(options.ordered, Id::MsgOrdered),
                abandon: options.abandon,
                coverage: options
                    .coverage
                    .filter(|_| !properties.insists_on(Id::FullChecksumSend))
                    .or_else(|| {
                        properties.coverage(default(Id::MsgChecksumLen)?, Id::FullChecksumSend)
                    }),
                only_once: replayable == Some(false),
                no_fragmentation: flag(options.no_fragmentation, Id::NoFragmentation) == Some(true),
                no_segmentation: flag(options.no_segmentation, Id::NoSegmentation) == Some(true),
            },
        }
    }

    /// For what has no tags, and neither expires nor goes as early data.
    pub fn lasting(properties: &PropertySet, is_tracked: bool, clock: &Clock) -> Self {
        Self {
            expires: None,
            ..Self::new(&WriteOptions::default(), properties, is_tracked, true, clock)
        }
    }

    /// It is the last, whatever the priority of the others.
    pub fn is_final(&self) -> bool {
        self.priority == u32::MAX
    }

    /// Whether its fate depends on how long it waits, and where.
    pub fn is_scheduled(&self) -> bool {
        self.expires.is_some() || self.priority != USUAL_PRIORITY && !self.is_final()
    }

    pub fn overtakes(&self, other: &Self) -> bool {
        self.priority < other.priority
            && [self, other].iter().any(|label| label.demands.ordered != Some(true))
    }

    /// Settles how the message goes on this channel, or says why it cannot.
    pub fn fit(
        &mut self,
        length: usize,
        stack: &Stack,
        channel: &dyn Channel,
        properties: &PropertySet,
        clock: &Clock,
    ) -> Result<()> {
        if self.how.stream != 0 {
            match channel.stream_count() {
                1 => self.how.stream = 0,
                count if usize::from(self.how.stream) >= count => {
                    fail!(
                        BadArgument,
                        "there is no stream {}; streamCount is {count}",
                        self.how.stream
                    )
                }
                _ => {}
            }
        }
        if self.demands != Demands::default() {
            self.meet_demands(length, stack, channel, properties, clock)?;
        }
        let has_data_channels = stack.capabilities().has_data_channels;
        if self.how.is_text && !has_data_channels {
            fail!(Unable, "{stack} does not tell text from binary messages");
        }
        match channel.longest(&self.how) {
            Some(0)
                if has_data_channels
                    || properties.has_explicit_streams() && !self.how.is_unreliable =>
            {
                fail!(
                    Unable,
                    "this flow stands for the connection, and has no stream; write on a clone"
                )
            }
            Some(limit) if length > limit => Err(too_big(length, limit)),
            Some(_) if length == 0 && stack.drops_empty_messages() => {
                fail!(Unable, "{stack} cannot carry an empty message")
            }
            _ => Ok(()),
        }
    }

    fn meet_demands(
        &mut self,
        length: usize,
        stack: &Stack,
        channel: &dyn Channel,
        properties: &PropertySet,
        clock: &Clock,
    ) -> Result<()> {
        let (
            Demands {
                reliable,
                ordered,
                only_once,
                no_fragmentation,
                no_segmentation,
                abandon,
                coverage,
            },
            name,
        ) = (self.demands, stack.name());
        let is_reliable = stack.must_have(Id::Reliability);
        match reliable {
            Some(true) if !is_reliable => {
                fail!(Unable, "this {name} flow cannot send a message reliably")
            }
            Some(false) if is_reliable && !properties.preference(Id::PerMsgReliability).wants() => {
                fail!(Unable, "an unreliable message needs a flow that asked for perMsgReliability")
            }
            // Where it was only preferred, and is not to be had, the message goes reliably.
            Some(false) if is_reliable => {
                self.how.is_unreliable = channel.fact(Id::PerMsgReliability) == Some(true.into())
            }
            _ => {}
        }
        let has_messages = stack.capabilities().has_reliable_messages();
        if has_messages {
            (self.how.is_unordered, self.how.abandon) = (ordered == Some(false), abandon);
            if let Some(Abandon::AfterMilliseconds(ms)) = abandon {
                self.expires.get_or_insert_with(|| clock.now() + Duration::from_millis(ms.into()));
            }
        }
        self.how.coverage =
            coverage.filter(|_| !stack.must_have(Id::FullChecksumSend) && !stack.secure);
        let is_datagram = !is_reliable || self.how.is_unreliable && !has_messages;
        if ordered == Some(true)
            && (!stack.must_have(Id::PreserveOrder) || is_reliable && is_datagram)
        {
            fail!(Unable, "{name} cannot keep the order of unreliable messages");
        }
        if only_once && is_datagram && !stack.secure {
            fail!(Unable, "{name} may deliver a message twice, so it must be safely replayable");
        }
        // Streams are cut into packets before the network would fragment them.
        if no_segmentation || no_fragmentation && is_datagram {
            let limit = channel
                .fact(Id::SingularTransmissionMsgMaxLen)
                .and_then(|limit| limit.as_u64())
                .unwrap_or(0);
            if length as u64 > limit {
                fail!(
                    MessageTooBig,
                    "a message of {length} bytes does not fit one packet, which holds {limit}"
                );
            }
        }
        Ok(())
    }
}

pub fn too_big(length: usize, limit: usize) -> Error {
    Error::new(
        Code::MessageTooBig,
        format!("a message of {length} bytes is longer than the transport's limit of {limit}"),
    )
}
