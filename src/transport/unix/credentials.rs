//! Who is at the other end of a Unix domain socket.

use serde_json::Value as Json;
use socket2::Socket;

use crate::properties::Id;
use crate::sys;

pub fn peer_fact(socket: &Socket, id: Id) -> Option<Json> {
    let credentials = || sys::unix::peer_credentials(socket).ok();
    match id {
        Id::UnixPeerUid => Some(credentials()?.uid.into()),
        Id::UnixPeerGid => Some(credentials()?.gid.into()),
        Id::UnixPeerPid => Some(credentials()?.pid.into()),
        _ => None,
    }
}
