//! Policy, the ranking hook, endpoints and rendezvous.

use std::ffi::{CString, c_char, c_int, c_void};

use serde_json::Value as Json;

use super::errors::taps_error_code;
use super::guard::{self, call, string};
use super::handles::{taps_ctx, taps_flow};
use crate::error::fail;
use crate::establish::{Candidate, Figures, Ranker};

/// This end, for taps_add_endpoint and taps_remove_endpoint.
pub const TAPS_SIDE_LOCAL: c_int = 1;
/// The peer's end.
pub const TAPS_SIDE_REMOTE: c_int = 2;

/// One way to reach the peer, as a ranking hook sees it. No string is NULL; one that is not known is
/// empty, and a figure that is not known is negative. Later versions may add members at the end.
#[repr(C)]
pub struct taps_candidate {
    /// As in the property "transport".
    pub transport: *const c_char,
    /// An IP address, or the address of a transport that has its own.
    pub remote_address: *const c_char,
    /// The IP address that packets would come from.
    pub local_address: *const c_char,
    /// The interface's name.
    pub interface_name: *const c_char,
    /// Its type, such as "wifi".
    pub interface_type: *const c_char,
    /// The smoothed round-trip time that this context's flows have seen on the path, in milliseconds.
    pub rtt_ms: f64,
    /// The share of their packets that had to be sent again, from 0 to 1.
    pub loss: f64,
    /// The rate at which they moved data, in bits per second.
    pub throughput: f64,
    /// The sum of the scores that policy gave it.
    pub score: f64,
    /// 1 if it uses TLS, DTLS or QUIC.
    pub is_secure: c_int,
    /// 1 if the interface is metered.
    pub is_metered: c_int,
    /// 1 if it failed in a recent race.
    pub has_failed: c_int,
    /// The remote port.
    pub port: u16,
    /// The id of the path, for an added transport that offers several.
    pub path_id: *const c_char,
    /// That path's facts, as a JSON object.
    pub path_facts: *const c_char,
    /// The longest message that it carries, or 0.
    pub path_mtu: usize,
}

/// Gets `count` candidates, best first. It may reorder the pointers, and returns how many of them,
/// from the start, may be used. It runs at once, inside other calls, and must not call libtaps.
pub type taps_rank_fx = Option<
    unsafe extern "C" fn(
        candidates: *mut *const taps_candidate,
        count: usize,
        arg: *mut c_void,
    ) -> usize,
>;

fn describe(
    (candidate, figures): &(&Candidate, Figures),
    strings: &mut Vec<CString>,
) -> taps_candidate {
    let mut keep = |text: Option<String>| {
        let text = CString::new(text.unwrap_or_default()).unwrap_or_default();
        strings.push(text);
        strings[strings.len() - 1].as_ptr()
    };
    let (link, offer) = (candidate.link(), candidate.offer.as_ref());
    taps_candidate {
        transport: keep(Some(candidate.stack.name().into())),
        remote_address: keep(Some(candidate.host())),
        local_address: keep(candidate.network.map(|ip| ip.to_string())),
        interface_name: keep(link.map(|link| link.name.clone())),
        interface_type: keep(link.map(|link| link.kind.clone())),
        rtt_ms: figures.rtt_ms.unwrap_or(-1.0),
        loss: figures.loss.unwrap_or(-1.0),
        throughput: figures.throughput.unwrap_or(-1.0),
        score: candidate.score,
        is_secure: candidate.stack.secure.into(),
        is_metered: link.is_some_and(|link| link.is_metered).into(),
        has_failed: candidate.has_failed_lately().into(),
        port: candidate.remote.port(),
        path_id: keep(offer.map(|offer| offer.id.to_string())),
        path_facts: keep(offer.map(|offer| Json::from(offer.facts.clone()).to_string())),
        path_mtu: offer.and_then(|offer| offer.mtu).unwrap_or(0),
    }
}

/// Has `hook` rank the flow's candidates, after policy has; NULL takes it away. It is called before
/// the race, again if addresses arrive late, and when a connection that can move looks for paths.
/// Copies and clones inherit it. With a hook, every interface that has a route gives candidates.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn taps_set_ranking_hook(
    ctx: *mut taps_ctx,
    flow: *mut taps_flow,
    hook: taps_rank_fx,
    arg: *mut c_void,
) -> taps_error_code {
    let ranker = hook.map(|hook| -> Ranker {
        Box::new(move |offers| {
            let mut strings = Vec::new();
            let all: Vec<_> = offers.iter().map(|offer| describe(offer, &mut strings)).collect();
            let mut pointers: Vec<_> = all.iter().map(std::ptr::from_ref).collect();
            // SAFETY: the candidates and their strings outlive the call.
            let kept = unsafe { hook(pointers.as_mut_ptr(), pointers.len(), arg) };
            // What comes back is only compared, so a stray or repeated pointer does no harm.
            let mut places = Vec::new();
            for pointer in pointers.into_iter().take(kept) {
                let place = all.iter().position(|candidate| std::ptr::eq(candidate, pointer));
                places.extend(place.filter(|place| !places.contains(place)));
            }
            places
        })
    });
    unsafe { call(ctx, |context| context.set_ranker(flow as u64, ranker)) }
}

/// Reads the context's policy from `path`, a folder or one file, and from then on follows changes
/// there. NULL means the usual folder, which is read without this call too. If a file is bad, the error
/// names it and the line, and the old policy stays. Flows that have started keep theirs.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn taps_load_policy(
    ctx: *mut taps_ctx,
    path: *const c_char,
) -> taps_error_code {
    unsafe {
        call(ctx, |context| {
            context.load_policy((!path.is_null()).then(|| guard::path(path)).transpose()?)
        })
    }
}

unsafe fn edit(
    ctx: *mut taps_ctx,
    flow: *mut taps_flow,
    side: c_int,
    endpoint: *const c_char,
    is_added: bool,
) -> taps_error_code {
    unsafe {
        call(ctx, |context| {
            if side != TAPS_SIDE_LOCAL && side != TAPS_SIDE_REMOTE {
                fail!(BadArgument, "the side is {side}, not TAPS_SIDE_LOCAL or TAPS_SIDE_REMOTE");
            }
            context.edit_endpoint(
                flow as u64,
                side == TAPS_SIDE_LOCAL,
                string(endpoint, "endpoint")?,
                is_added,
            )
        })
    }
}

/// Adds an endpoint, "address" or "address:port", on `side`: TAPS_SIDE_LOCAL or TAPS_SIDE_REMOTE.
///
/// Before taps_open it goes into "local_ips" or "remoteEndpoints". A connected flow takes it as far as
/// its transport can change paths, and otherwise gives TAPS_ERROR_UNABLE. After taps_rendezvous, a
/// remote endpoint is one or more lines from the peer's on_local_candidate, or for WebRTC its SDP offer or answer.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn taps_add_endpoint(
    ctx: *mut taps_ctx,
    flow: *mut taps_flow,
    side: c_int,
    endpoint: *const c_char,
) -> taps_error_code {
    unsafe { edit(ctx, flow, side, endpoint, true) }
}

/// Stops using an endpoint. A flow that is using it moves; one that has nowhere to go stays, and the
/// call gives TAPS_ERROR_UNABLE.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn taps_remove_endpoint(
    ctx: *mut taps_ctx,
    flow: *mut taps_flow,
    side: c_int,
    endpoint: *const c_char,
) -> taps_error_code {
    unsafe { edit(ctx, flow, side, endpoint, false) }
}

/// Connects to a peer that makes the same call, through NATs, with ICE. Carry each line from
/// on_local_candidate to the peer, and give each of the peer's to taps_add_endpoint. on_connected or a
/// failure follows, and writes are taken from now on.
///
/// The flow is QUIC, for which each end needs an identity and "pinnedCertificates". The property "transport"
/// can choose UDP or SCTP/UDP, with or without DTLS, or WebRTC. Both ends must choose alike.
///
/// A second call restarts ICE: the flow goes on, and gives all its lines again with new credentials.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn taps_rendezvous(
    ctx: *mut taps_ctx,
    flow: *mut taps_flow,
) -> taps_error_code {
    unsafe { call(ctx, |context| context.rendezvous(flow as u64)) }
}
