//! The tags of `taps_write` and `taps_read`.

use std::ffi::{CStr, CString, c_int, c_uint};
use std::rc::Rc;
use std::time::Duration;

use super::guard::{bytes, slice, slice_mut};
use super::tags::*;
use crate::error::{Result, fail};
use crate::flow::WriteOptions;
use crate::properties::endpoint::{Endpoint, address_text};
use crate::properties::{Change, Id, Value, profile_dscp};
use crate::runtime::Context;
use crate::text::quoted;
use crate::transport::{Abandon, Received};

#[inline(never)]
pub unsafe fn write_options(optional: *const taps_tlv, count: c_uint) -> Result<WriteOptions> {
    let (mut options, mut method, mut limit) = (WriteOptions::default(), None, None);
    for tlv in unsafe { slice(optional, count as usize, "optional") }? {
        match tlv.tag {
            TAPS_TAG_CONTEXT => options.context = tlv.integer(c_int::MIN, c_int::MAX)?,
            TAPS_TAG_FINAL => options.is_final = Some(tlv.flag()?),
            TAPS_TAG_END_OF_MESSAGE => options.unfinished = !tlv.flag()?,
            TAPS_TAG_BATCH => options.in_batch = tlv.flag()?,
            TAPS_TAG_TEXT => options.is_text = tlv.flag()?,
            TAPS_TAG_STREAM_ID => options.stream = tlv.integer(0, 65_535)? as u16,
            TAPS_TAG_SAFELY_REPLAYABLE => options.replayable = Some(tlv.flag()?),
            TAPS_TAG_UNORDERED => options.ordered = Some(!tlv.flag()?),
            TAPS_TAG_MSG_LIFETIME => {
                options.lifetime = Some(Duration::from_millis(tlv.integer(1, c_int::MAX)? as u64))
            }
            TAPS_TAG_MSG_PRIORITY => options.priority = Some(tlv.integer(0, c_int::MAX)? as u32),
            TAPS_TAG_MSG_RELIABLE => options.reliable = Some(tlv.flag()?),
            TAPS_TAG_MSG_CHECKSUM_LEN => options.coverage = Some(tlv.integer(0, 65_535)? as u16),
            TAPS_TAG_NO_FRAGMENTATION => options.no_fragmentation = Some(tlv.flag()?),
            TAPS_TAG_NO_SEGMENTATION => options.no_segmentation = Some(tlv.flag()?),
            TAPS_TAG_DSCP => options.dscp = Some(tlv.integer(0, 63)? as u8),
            TAPS_TAG_ECN => options.ecn = Some(tlv.integer(0, 3)? as u8),
            TAPS_TAG_PARTIAL_RELIABILITY_METHOD => method = Some(tlv.integer(0, c_int::MAX)?),
            TAPS_TAG_PARTIAL_RELIABILITY_VALUE => limit = Some(tlv.integer(0, c_int::MAX)?),
            TAPS_TAG_MSG_CAPACITY_PROFILE => {
                let mut change = Change::default();
                change.imply(Id::MsgCapacityProfile, &unsafe { tlv.text() }?.into(), tlv.name())?;
                if let Value::Word(profile) = change.settings[0].value {
                    options.dscp.get_or_insert(profile_dscp(profile));
                }
            }
            TAPS_TAG_METADATA => {
                tlv.expect(TAPS_TYPE_STRING, "a string")?;
                // NULL is what a read gives for none, so it may be handed back.
                options.metadata = unsafe {
                    bytes(tlv.value.string, "")
                        .ok()
                        .map(|_| CStr::from_ptr(tlv.value.string).into())
                };
            }
            TAPS_TAG_DESTINATION_IP_ADDRESS => {
                let text = unsafe { tlv.text() }?;
                let Some(address) = Endpoint::parse(text)?.literal() else {
                    fail!(
                        BadArgument,
                        "{} must be an IP address, but is {}",
                        tlv.name(),
                        quoted(text)
                    );
                };
                options.destination = Some(address.ip());
            }
            _ => return Err(tlv.misplaced("taps_write")),
        }
    }
    options.abandon = match (method, limit.map(|limit| limit as u32)) {
        (None, None) | (Some(TAPS_ABANDON_NEVER), Some(_)) => None,
        (Some(TAPS_ABANDON_AFTER_MS), Some(ms)) => Some(Abandon::AfterMilliseconds(ms)),
        (Some(TAPS_ABANDON_AFTER_RETRANSMISSIONS), Some(count)) => {
            Some(Abandon::AfterRetransmissions(count))
        }
        (Some(other), Some(_)) => {
            fail!(BadArgument, "the partial reliability method {other} is none of TAPS_ABANDON_")
        }
        _ => {
            fail!(BadArgument, "TAPS_TAG_PARTIAL_RELIABILITY_METHOD and _VALUE must come together")
        }
    };
    Ok(options)
}

/// Checked before the read, so that a bad one loses no data.
pub struct ReadTags<'a> {
    tags: &'a mut [taps_tlv],
    pub in_parts: bool,
}

fn number(tag: taps_tlv_tag, received: &Received) -> Option<c_int> {
    Some(match tag {
        TAPS_TAG_FINAL => received.is_final.into(),
        TAPS_TAG_END_OF_MESSAGE => (!received.unfinished).into(),
        TAPS_TAG_PARTIAL_MESSAGE_RECEIVED => (received.unfinished || received.part > 0).into(),
        TAPS_TAG_PARTIAL_SEQNUM => received.part as c_int,
        TAPS_TAG_UNORDERED => received.unordered.into(),
        TAPS_TAG_STREAM_ID => received.stream.into(),
        TAPS_TAG_TEXT => received.is_text.into(),
        TAPS_TAG_EARLY_DATA => received.is_early.into(),
        TAPS_TAG_DSCP => received.traffic_class.map_or(-1, |class| (class >> 2).into()),
        TAPS_TAG_ECN => received.traffic_class.map_or(-1, |class| (class & 3).into()),
        TAPS_TAG_UNORDERED_SEQNUM => 0,
        _ => return None,
    })
}

impl ReadTags<'_> {
    #[inline(never)]
    pub unsafe fn parse(optional: *mut taps_tlv, count: c_uint) -> Result<Self> {
        let tags = unsafe { slice_mut(optional, count as usize, "optional") }?;
        for tlv in &*tags {
            match tlv.tag {
                TAPS_TAG_METADATA
                | TAPS_TAG_SOURCE_IP_ADDRESS
                | TAPS_TAG_DESTINATION_IP_ADDRESS => tlv.expect(TAPS_TYPE_STRING, "a string")?,
                tag if number(tag, &Received::default()).is_some() => {
                    tlv.expect(TAPS_TYPE_INTEGER, "an integer")?
                }
                _ => return Err(tlv.misplaced("taps_read")),
            }
        }
        Ok(Self { in_parts: tags.iter().any(|tlv| tlv.tag == TAPS_TAG_END_OF_MESSAGE), tags })
    }

    #[inline(never)]
    pub fn fill(self, received: &Received, context: &Context, flow: u64) {
        let mut strings = Vec::new();
        for tlv in self.tags {
            if let Some(number) = number(tlv.tag, received) {
                tlv.value.integer = number;
                continue;
            }
            let address = |end: usize| {
                CString::new(address_text(context.addresses(flow).ok()??[end])).ok().map(Rc::from)
            };
            let text = match tlv.tag {
                TAPS_TAG_METADATA => received.metadata.clone(),
                tag => address((tag == TAPS_TAG_SOURCE_IP_ADDRESS).into()),
            };
            tlv.value.string = text.as_ref().map_or(std::ptr::null(), |text| text.as_ptr());
            strings.extend(text);
        }
        if !strings.is_empty() {
            context.read_strings.replace(strings);
        }
    }
}
