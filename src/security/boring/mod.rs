//! BoringSSL, set up to use the shared verifier, identities, sessions and tickets.

mod aes_gcm;
mod errors;
#[allow(unsafe_code)]
mod glue;
mod self_signed;
mod session;

use std::cell::{OnceCell, RefCell};
use std::rc::Rc;
use std::task::Poll;
use std::time::Instant;

use boring::error::ErrorStack;
use boring::pkey::{PKey, Private};
use boring::ssl::{
    AlpnError, ExtensionType, NameType, SslAlert, SslContext, SslContextBuilder,
    SslInfoCallbackMode, SslMethod, SslOptions, SslRef, SslSessionCacheMode, SslVerifyError,
    SslVerifyMode, SslVersion, select_next_proto,
};
use boring::x509::X509;
use rustls::pki_types::ServerName;

use super::engine::Engine;
use super::negotiation::Negotiation;
use super::profile::{Profile, Role};
use super::rejection::Alert;
use super::{Protocol, Summary, failure, identity, sessions, settings};
use crate::error::{Error, Result};
use crate::properties::Id;
pub(super) use aes_gcm::record_cipher;
pub use glue::bind_early_data;
pub use self_signed::self_signed;
pub use session::Session;

/// The suites for pre-shared keys that BoringSSL has, best first.
const KEY_SUITES: &str = "ECDHE-PSK-CHACHA20-POLY1305:ECDHE-PSK-AES128-CBC-SHA:PSK-AES128-CBC-SHA";

pub struct Identity {
    chain: Vec<X509>,
    key: PKey<Private>,
}

/// What is made once for each profile.
#[derive(Default)]
pub struct Contexts {
    /// For TLS and for DTLS.
    ssl: [OnceCell<SslContext>; 2],
    quic: RefCell<Option<quiche::Config>>,
}

fn ssl_context(profile: &Profile, protocol: Protocol) -> Result<&SslContext> {
    let cell = &profile.for_boring.ssl[protocol as usize];
    match cell.get() {
        Some(context) => Ok(context),
        None => context(profile, protocol).map(|builder| cell.get_or_init(|| builder.build())),
    }
}

pub(super) fn engine(negotiation: &Rc<Negotiation>) -> Result<Box<dyn Engine>> {
    Ok(Box::new(Session::new(negotiation.clone())?))
}

fn alpn_list(names: &[String]) -> Vec<u8> {
    names.iter().flat_map(|name| std::iter::once(name.len() as u8).chain(name.bytes())).collect()
}

fn context(profile: &Profile, protocol: Protocol) -> Result<SslContextBuilder> {
    let (properties, is_dtls) = (&profile.properties, protocol == Protocol::Dtls);
    let mut builder =
        SslContextBuilder::new(if is_dtls { SslMethod::dtls() } else { SslMethod::tls() })?;
    let versions = protocol.versions(properties, true).map_err(failure)?;
    let (v1_2, v1_3) = if is_dtls {
        (SslVersion::DTLS1_2, SslVersion::DTLS1_3)
    } else {
        (SslVersion::TLS1_2, SslVersion::TLS1_3)
    };
    builder.set_min_proto_version(Some(if versions.v1_2 { v1_2 } else { v1_3 }))?;
    builder.set_max_proto_version(Some(if versions.v1_3 { v1_3 } else { v1_2 }))?;
    builder.set_options(SslOptions::NO_QUERY_MTU);
    choose_algorithms(&mut builder, profile, is_dtls)?;

    let mode = match profile.role {
        Role::Server { asks: false, .. } => SslVerifyMode::NONE,
        Role::Server { insists: true, .. } => {
            SslVerifyMode::PEER | SslVerifyMode::FAIL_IF_NO_PEER_CERT
        }
        _ => SslVerifyMode::PEER,
    };
    builder.set_custom_verify_callback(mode, verify);
    glue::on_certificate_needed(&mut builder);
    if protocol == Protocol::Quic {
        builder.set_info_callback(|ssl, event, _| {
            if event == SslInfoCallbackMode::WRITE_ALERT {
                keep_cause(ssl);
            }
        });
    }
    if let Some(log) = profile.key_log.clone() {
        builder.set_keylog_callback(move |_, line| log.write(line));
    }
    let has_own = protocol == Protocol::Quic && !properties.list(Id::QuicAlpn).is_empty();
    let alpn = match properties.list(if has_own { Id::QuicAlpn } else { Id::Alpn }) {
        // QUIC cannot do without one.
        [] if protocol == Protocol::Quic => alpn_list(&["taps".into()]),
        names => alpn_list(names),
    };
    if profile.role == Role::Client {
        builder.set_alpn_protos(&alpn)?;
        builder
            .set_session_cache_mode(SslSessionCacheMode::CLIENT | SslSessionCacheMode::NO_INTERNAL);
        builder.set_new_session_callback(|ssl, session| {
            glue::negotiation(ssl)
                .zip(session.to_der().ok())
                .inspect(|(negotiation, bytes)| keep_session(negotiation, bytes));
        });
    } else {
        builder.set_session_cache_mode(SslSessionCacheMode::OFF);
        builder.set_session_id_context(format!("{protocol:?}").as_bytes())?;
        builder.set_select_certificate_callback(|hello| {
            let suites =
                hello.ciphers().chunks_exact(2).map(|pair| u16::from_be_bytes([pair[0], pair[1]]));
            if let Some(negotiation) = glue::negotiation(hello.ssl()) {
                negotiation.note_suites(suites);
                let is_offered = hello.get_extension(ExtensionType::EARLY_DATA).is_some();
                negotiation.offers_early_data.set(is_offered && negotiation.has_early_data);
            }
            Ok(())
        });
        glue::seal_tickets(&mut builder, profile.tickets.lifetime);
        if !alpn.is_empty() {
            builder.set_alpn_select_callback(move |_, offered| {
                {
                    let best = select_next_proto(&alpn, offered).ok_or(AlpnError::ALERT_FATAL)?;
                    // The result must point into the offer.
                    offered
                        .windows(best.len())
                        .find(|part| *part == best)
                        .ok_or(AlpnError::ALERT_FATAL)
                }
            });
        }
    }
    if let Some((key, name)) = profile.shared_key() {
        use_shared_key(&mut builder, key, name.to_owned())?;
    }
    Ok(builder)
}

/// quiche tells only which alert was sent, and not why.
fn keep_cause(ssl: &SslRef) {
    let errors = ErrorStack::get();
    if let Some(negotiation) = glue::negotiation(ssl).filter(|_| !errors.errors().is_empty()) {
        negotiation.failure.borrow_mut().get_or_insert_with(|| errors.into());
    }
}

fn choose_algorithms(
    builder: &mut SslContextBuilder,
    profile: &Profile,
    is_dtls: bool,
) -> Result<()> {
    let properties = &profile.properties;
    let mut suites = settings::chosen(properties, Id::Ciphersuite);
    suites.retain(|suite| !settings::is_modern(suite));
    if !suites.is_empty() {
        builder.set_strict_cipher_list(&suites.join(":"))?;
    }
    let mut groups = settings::chosen(properties, Id::SupportedGroup);
    // The post-quantum share would spread a DTLS ClientHello over several datagrams.
    groups.retain(|&group| {
        !is_dtls || group != "X25519MLKEM768" || !properties.list(Id::SupportedGroup).is_empty()
    });
    builder.set_curves_list(&groups.join(":").replace("secp", "P-").replace("r1", ""))?;
    Ok(builder.set_sigalgs_list(&settings::chosen(properties, Id::SignatureAlgorithm).join(":"))?)
}

fn use_shared_key(builder: &mut SslContextBuilder, key: Vec<u8>, name: String) -> Result<()> {
    builder.set_strict_cipher_list(KEY_SUITES)?;
    let (server_key, server_name) = (key.clone(), name.clone());
    // The table's limits keep both within BoringSSL's buffers, of 129 and 256 bytes.
    builder.set_psk_client_callback(move |_, _, name_out, key_out| {
        name_out[..=name.len()].copy_from_slice(format!("{name}\0").as_bytes());
        key_out[..key.len()].copy_from_slice(&key);
        Ok(key.len())
    });
    builder.set_psk_server_callback(move |_, asked, key_out| {
        key_out[..server_key.len()].copy_from_slice(&server_key);
        Ok(if asked == Some(server_name.as_bytes()) { server_key.len() } else { 0 })
    });
    Ok(())
}

fn verify(ssl: &mut SslRef) -> std::result::Result<(), SslVerifyError> {
    let negotiation =
        glue::negotiation(ssl).ok_or(SslVerifyError::Invalid(SslAlert::INTERNAL_ERROR))?;
    negotiation.suspects_session.set(false);
    let Poll::Ready(verdict) = negotiation.judge(&glue::peer_chain(ssl)) else {
        return Err(SslVerifyError::Retry);
    };
    verdict.map_err(|rejection| {
        negotiation.failure.replace(Some(rejection.error));
        SslVerifyError::Invalid(match rejection.alert {
            Alert::Expired => SslAlert::CERTIFICATE_EXPIRED,
            Alert::Revoked => SslAlert::CERTIFICATE_REVOKED,
            Alert::UnknownIssuer => SslAlert::UNKNOWN_CA,
            Alert::Missing => SslAlert::CERTIFICATE_REQUIRED,
            Alert::Bad => SslAlert::BAD_CERTIFICATE,
        })
    })
}

fn convert(identity: &identity::Identity) -> Result<Identity> {
    let chain: std::result::Result<_, _> =
        identity.chain().iter().map(|der| X509::from_der(der)).collect();
    Ok(Identity { chain: chain?, key: PKey::private_key_from_der(identity.key.secret_der())? })
}

/// The name that a client asked for. Some add the port; what is no name even without it counts as none.
fn requested_name(ssl: &SslRef) -> Option<&str> {
    let text = ssl.servername(NameType::HOST_NAME)?;
    let without_port = text.rsplit_once(':').map_or(text, |(host, _)| host);
    [text, without_port].into_iter().find(|&name| ServerName::try_from(name).is_ok())
}

/// Called when the peer is to get a certificate.
fn present_identity(ssl: &mut SslRef, negotiation: &Negotiation) -> Poll<Result<()>> {
    let name = requested_name(ssl).filter(|_| negotiation.is_server());
    negotiation.identity(name, &glue::peer_schemes(ssl)).map(|identity| {
        let Some(identity) = identity? else { return Ok(()) };
        let Identity { chain, key } = identity
            .for_boring
            .get_or_init(|| convert(&identity))
            .as_ref()
            .map_err(Error::clone)?;
        // A renegotiation comes here again.
        if ssl.certificate().is_some() {
            return Ok(());
        }
        ssl.set_certificate(&chain[0])?;
        chain[1..].iter().try_for_each(|certificate| ssl.add_chain_cert(certificate))?;
        Ok(ssl.set_private_key(key)?)
    })
}

/// Lends quiche's configuration, which connections with one profile share.
pub fn with_quic_config<T>(
    negotiation: &Negotiation,
    work: impl FnOnce(&mut quiche::Config) -> T,
) -> Result<T> {
    let mut config = negotiation.profile.for_boring.quic.borrow_mut();
    let config = match &mut *config {
        Some(config) => config,
        none => {
            let made = quiche::Config::with_boring_ssl_ctx_builder(
                quiche::PROTOCOL_VERSION,
                context(&negotiation.profile, Protocol::Quic)?,
            );
            none.insert(made.map_err(|error| {
                failure(format!("cannot set up QUIC: {}", crate::text::words(&error)))
            })?)
        }
    };
    Ok(work(config))
}

/// Ties a new connection to its negotiation.
pub fn attach(ssl: &mut SslRef, negotiation: &Rc<Negotiation>) -> Result<()> {
    glue::attach(ssl, negotiation.clone())?;
    glue::allow_early_data(
        ssl,
        negotiation.protocol == Protocol::Quic && negotiation.has_early_data,
    );
    if let Some(ServerName::DnsName(name)) = negotiation.peer() {
        ssl.set_hostname(name.as_ref())?;
    }
    Ok(())
}

/// Once a server has found a client's ticket to be its own. The handshake then goes on without early data.
fn refuse_replay(ssl: &mut SslRef, negotiation: &Negotiation) {
    if !negotiation.offers_early_data.take() {
        return;
    }
    let mut hello = [0; 16];
    ssl.client_random(&mut hello);
    if !negotiation.agent.store.first_flights.borrow_mut().admit(hello, Instant::now()) {
        glue::allow_early_data(ssl, false);
    }
}

pub fn keep_session(negotiation: &Negotiation, bytes: &[u8]) {
    // Each may rewrite the ticket store, and a server can send any number.
    let count =
        negotiation.sessions_kept.replace(negotiation.sessions_kept.get().saturating_add(1));
    let is_wanted = count < super::ticket_file::PER_SERVER && negotiation.may_keep_session();
    if let Some(key) = negotiation.session_key.as_ref().filter(|_| is_wanted) {
        negotiation.profile.sessions.put(key, sessions::Session::Bytes(bytes.into()));
    }
}

pub fn take_session(negotiation: &Negotiation) -> Option<Vec<u8>> {
    let session = negotiation.profile.sessions.take_bytes(negotiation.session_key.as_ref()?);
    negotiation.suspects_session.set(session.is_some());
    session
}

/// Once the handshake is done: whether the peer is accepted.
pub fn conclude(ssl: &SslRef, negotiation: &Negotiation) -> Result<bool> {
    negotiation.conclude(&glue::peer_chain(ssl), ssl.session_reused())
}

pub fn summary(ssl: &SslRef, negotiation: &Negotiation) -> Option<Summary> {
    let asked = requested_name(ssl).map(str::to_owned);
    Some(Summary {
        protocol: ssl.version_str().replace('v', " "),
        cipher: ssl.current_cipher()?.standard_name()?.into(),
        group: glue::group(ssl),
        alpn: ssl.selected_alpn_protocol().unwrap_or_default().into(),
        server_name: negotiation.peer().map(|name| name.to_str().into()).or(asked),
        chain: glue::peer_chain(ssl),
        resumed: ssl.session_reused(),
    })
}
