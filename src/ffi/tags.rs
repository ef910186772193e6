//! Optional arguments.

use std::ffi::{c_char, c_int, c_uint};

use super::guard::{slice, string};
use crate::error::{Code, Error, Result, fail};
use crate::properties::{Change, Id};

/// Says which optional argument a value is: a TAPS_TAG_ constant.
pub type taps_tlv_tag = c_int;
/// Integer. Write: the stream to send on. Read: the stream that the data came on.
pub const TAPS_TAG_STREAM_ID: taps_tlv_tag = 1;
/// Integer, 1 to 65535. Open, accept: sets "streamCount".
pub const TAPS_TAG_STREAM_COUNT: taps_tlv_tag = 2;
/// Integer. Open: flows with the same number, other than 0, form a group. Those with the same
/// destination and properties share a QUIC connection, once one of them has connected.
pub const TAPS_TAG_FLOW_GROUP: taps_tlv_tag = 3;
/// Float, 0.1 to 1.0; higher goes first. Open, accept: sets "connPriority" to 50 divided by it.
pub const TAPS_TAG_PRIORITY: taps_tlv_tag = 4;
/// String. Open, accept: sets "congestionAlgorithm".
pub const TAPS_TAG_CC_ALGORITHM: taps_tlv_tag = 5;
/// String. Open: the address to connect from. Accept: the address or name to listen on.
pub const TAPS_TAG_LOCAL_NAME: taps_tlv_tag = 6;
/// String. Open, accept: a service such as "https", which stands in for port 0. On open, one such
/// as "_imap._tcp" is looked up in the host's SRV records.
pub const TAPS_TAG_SERVICE_NAME: taps_tlv_tag = 7;
/// Integer. Write: handed back to on_sent, on_expired or on_send_failure.
pub const TAPS_TAG_CONTEXT: taps_tlv_tag = 8;
/// Integer. Write: when SCTP gives the message up, as a TAPS_ABANDON_ constant. Others ignore it.
pub const TAPS_TAG_PARTIAL_RELIABILITY_METHOD: taps_tlv_tag = 9;
/// Integer. Write: the limit for that method. The two come together.
pub const TAPS_TAG_PARTIAL_RELIABILITY_VALUE: taps_tlv_tag = 10;
/// The message is never given up. The three methods have the numbers of Linux's SCTP_PR_SCTP_ policies.
pub const TAPS_ABANDON_NEVER: c_int = 0;
/// The value is a lifetime in milliseconds.
pub const TAPS_ABANDON_AFTER_MS: c_int = 16;
/// The value is the most retransmissions.
pub const TAPS_ABANDON_AFTER_RETRANSMISSIONS: c_int = 32;
/// Integer. Read: 1 if the data is only part of its message.
pub const TAPS_TAG_PARTIAL_MESSAGE_RECEIVED: taps_tlv_tag = 11;
/// Integer. Read: which part of its message the data is, from 0.
pub const TAPS_TAG_PARTIAL_SEQNUM: taps_tlv_tag = 12;
/// Integer. Write: the opposite of "msgOrdered". Read: 1 if the message may have overtaken others.
pub const TAPS_TAG_UNORDERED: taps_tlv_tag = 13;
/// Integer. Read: always 0, as no transport numbers its unordered messages.
pub const TAPS_TAG_UNORDERED_SEQNUM: taps_tlv_tag = 14;
/// String. Write: the address of the peer to send to. Any but its own gives TAPS_ERROR_UNABLE.
/// Read: the local address that the data came to.
pub const TAPS_TAG_DESTINATION_IP_ADDRESS: taps_tlv_tag = 15;
/// Integer. Write: 1 ends sending after this message. Read: 1 at the peer's end of data.
pub const TAPS_TAG_FINAL: taps_tlv_tag = 16;
/// Integer. Read: passing it allows a message to come in parts; it is 1 on the last. A byte stream is
/// one message, which ends with FINAL. Write: 0 says that the message goes on in the next write.
pub const TAPS_TAG_END_OF_MESSAGE: taps_tlv_tag = 17;

/// Integer. Write: 1 says that the message does no harm if it arrives twice, so that it may go as
/// early data. The default is the property "safelyReplayable".
pub const TAPS_TAG_SAFELY_REPLAYABLE: taps_tlv_tag = 18;
/// Integer. Read: 1 if the data came as early data, which an attacker can replay.
pub const TAPS_TAG_EARLY_DATA: taps_tlv_tag = 19;

/// Integer. Write: "msgLifetime" for this message, in milliseconds.
pub const TAPS_TAG_MSG_LIFETIME: taps_tlv_tag = 20;
/// Integer. Write: "msgPriority" for this message; lower goes first.
pub const TAPS_TAG_MSG_PRIORITY: taps_tlv_tag = 21;
/// Integer. Write: "msgReliable" for this message.
pub const TAPS_TAG_MSG_RELIABLE: taps_tlv_tag = 22;
/// Integer. Write: "msgChecksumLen" for this message.
pub const TAPS_TAG_MSG_CHECKSUM_LEN: taps_tlv_tag = 23;
/// String. Write: "msgCapacityProfile" for this message.
pub const TAPS_TAG_MSG_CAPACITY_PROFILE: taps_tlv_tag = 24;
/// Integer. Write: "noFragmentation" for this message.
pub const TAPS_TAG_NO_FRAGMENTATION: taps_tlv_tag = 25;
/// Integer. Write: "noSegmentation" for this message.
pub const TAPS_TAG_NO_SEGMENTATION: taps_tlv_tag = 26;
/// Integer, 0 to 63. Write, read: the DSCP of a UDP or DTLS message. Other reads give -1.
pub const TAPS_TAG_DSCP: taps_tlv_tag = 27;
/// Integer, 0 to 3. Write, read: the ECN bits of a UDP or DTLS message; 3 is "congestion experienced".
/// Other reads give -1.
pub const TAPS_TAG_ECN: taps_tlv_tag = 28;
/// Integer. Write: 1 says that more writes follow at once, so this one may wait for them: until the
/// end of the loop's current pass or, outside the loop, of its next. In the flow's own callbacks that
/// is the default.
pub const TAPS_TAG_BATCH: taps_tlv_tag = 29;
/// String. Write: text for the flow's framers. Read: what a framer delivered with the message, or NULL.
pub const TAPS_TAG_METADATA: taps_tlv_tag = 30;
/// String. Read: the peer's address.
pub const TAPS_TAG_SOURCE_IP_ADDRESS: taps_tlv_tag = 31;
/// Integer. Write and read: 1 for a text message on a WebRTC data channel, which must be UTF-8; 0 for a binary one.
/// Other transports refuse to write text.
pub const TAPS_TAG_TEXT: taps_tlv_tag = 32;

/// What the macros put in the last place of an array that is too short.
const OVERFULL: taps_tlv_tag = -1;

/// Says which member of the value is used: a TAPS_TYPE_ constant.
pub type taps_tlv_type = c_int;
/// `value.integer`.
pub const TAPS_TYPE_INTEGER: taps_tlv_type = 0;
/// `value.real`.
pub const TAPS_TYPE_FLOAT: taps_tlv_type = 1;
/// `value.string`.
pub const TAPS_TYPE_STRING: taps_tlv_type = 2;

/// The value of an optional argument.
#[repr(C)]
pub union taps_tlv_value {
    /// For TAPS_TYPE_INTEGER.
    pub integer: c_int,
    /// For TAPS_TYPE_STRING. It is copied during the call.
    pub string: *const c_char,
    /// For TAPS_TYPE_FLOAT.
    pub real: f32,
}

/// One optional argument; the TAPS_OPTARG macros build an array of them. An unknown tag, a wrong type
/// or a tag that the call does not take gives TAPS_ERROR_BAD_ARGUMENT. One that the transport has no
/// use for is ignored.
#[repr(C)]
pub struct taps_tlv {
    /// Which argument.
    pub tag: taps_tlv_tag,
    /// Its type.
    pub r#type: taps_tlv_type,
    /// Its value.
    pub value: taps_tlv_value,
}

macro_rules! names {
    ($tag:expr; $($name:ident)+) => {
        match $tag { $($name => Some(stringify!($name)),)+ _ => None }
    };
}

impl taps_tlv {
    fn known_name(&self) -> Option<&'static str> {
        names! { self.tag;
            TAPS_TAG_STREAM_ID TAPS_TAG_STREAM_COUNT TAPS_TAG_FLOW_GROUP TAPS_TAG_PRIORITY
            TAPS_TAG_CC_ALGORITHM TAPS_TAG_LOCAL_NAME TAPS_TAG_SERVICE_NAME TAPS_TAG_CONTEXT
            TAPS_TAG_PARTIAL_RELIABILITY_METHOD TAPS_TAG_PARTIAL_RELIABILITY_VALUE
            TAPS_TAG_PARTIAL_MESSAGE_RECEIVED TAPS_TAG_PARTIAL_SEQNUM TAPS_TAG_UNORDERED
            TAPS_TAG_UNORDERED_SEQNUM TAPS_TAG_DESTINATION_IP_ADDRESS TAPS_TAG_FINAL
            TAPS_TAG_END_OF_MESSAGE TAPS_TAG_SAFELY_REPLAYABLE TAPS_TAG_EARLY_DATA
            TAPS_TAG_MSG_LIFETIME TAPS_TAG_MSG_PRIORITY TAPS_TAG_MSG_RELIABLE TAPS_TAG_MSG_CHECKSUM_LEN
            TAPS_TAG_MSG_CAPACITY_PROFILE TAPS_TAG_NO_FRAGMENTATION TAPS_TAG_NO_SEGMENTATION TAPS_TAG_DSCP
            TAPS_TAG_ECN TAPS_TAG_BATCH TAPS_TAG_METADATA TAPS_TAG_SOURCE_IP_ADDRESS TAPS_TAG_TEXT
        }
    }

    pub(super) fn name(&self) -> &'static str {
        self.known_name().unwrap_or_default()
    }

    pub(super) fn misplaced(&self, call: &str) -> Error {
        let message = match self.known_name() {
            Some(name) => format!("{call} does not take {name}"),
            None if self.tag == OVERFULL => {
                "there are more optional arguments than TAPS_OPTARGS_DECLARE made room for".into()
            }
            None => format!("{} is not a tag", self.tag),
        };
        Error::new(Code::BadArgument, message)
    }

    pub(super) fn expect(&self, wanted: taps_tlv_type, what: &str) -> Result<()> {
        if self.r#type != wanted {
            fail!(BadArgument, "{} must be {what}", self.name());
        }
        Ok(())
    }

    pub(super) fn integer(&self, least: c_int, most: c_int) -> Result<c_int> {
        self.expect(TAPS_TYPE_INTEGER, "an integer")?;
        // SAFETY: the type says which member is set; the same holds below.
        let value = unsafe { self.value.integer };
        if !(least..=most).contains(&value) {
            fail!(BadArgument, "{} must be from {least} to {most}, but is {value}", self.name());
        }
        Ok(value)
    }

    pub(super) fn flag(&self) -> Result<bool> {
        self.integer(c_int::MIN, c_int::MAX).map(|value| value != 0)
    }

    fn real(&self) -> Result<f32> {
        self.expect(TAPS_TYPE_FLOAT, "a float").map(|()| unsafe { self.value.real })
    }

    pub(super) unsafe fn text<'a>(&self) -> Result<&'a str> {
        self.expect(TAPS_TYPE_STRING, "a string")?;
        unsafe { string(self.value.string, self.name()) }
    }
}

/// The tags of `taps_open` and `taps_accept`.
#[derive(Default)]
pub(super) struct StartTags<'a> {
    pub change: Change,
    pub service: Option<&'a str>,
    pub group: i32,
}

impl StartTags<'_> {
    pub unsafe fn parse(optional: *const taps_tlv, count: c_uint, call: &str) -> Result<Self> {
        let mut tags = Self::default();
        for tlv in unsafe { slice(optional, count as usize, "optional") }? {
            let mut imply = |id, value| tags.change.imply(id, &value, tlv.name());
            match tlv.tag {
                TAPS_TAG_SERVICE_NAME => tags.service = Some(unsafe { tlv.text() }?),
                TAPS_TAG_LOCAL_NAME => imply(Id::LocalIps, unsafe { tlv.text() }?.into())?,
                TAPS_TAG_CC_ALGORITHM => {
                    imply(Id::CongestionAlgorithm, unsafe { tlv.text() }?.into())?
                }
                TAPS_TAG_PRIORITY => match tlv.real()? {
                    share @ 0.1..=1.0 => imply(Id::ConnPriority, (50.0 / share).round().into())?,
                    share => fail!(
                        BadArgument,
                        "TAPS_TAG_PRIORITY must be from 0.1 to 1.0, but is {share}"
                    ),
                },
                TAPS_TAG_STREAM_COUNT => imply(Id::StreamCount, tlv.integer(1, 65_535)?.into())?,
                TAPS_TAG_FLOW_GROUP => tags.group = tlv.integer(0, c_int::MAX)?,
                _ => return Err(tlv.misplaced(call)),
            }
        }
        Ok(tags)
    }
}
