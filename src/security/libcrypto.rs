//! The calls of AWS-LC's libcrypto that aws-lc-rs does not wrap. It descends from OpenSSL, and so takes
//! the chains and keys that curl takes and webpki does not.

use std::ffi::{CStr, CString, c_int, c_long, c_ulong};
use std::ptr::{NonNull, null_mut};

use aws_lc_sys as ffi;
use rustls::pki_types::CertificateDer;

pub type Chain = Vec<CertificateDer<'static>>;

/// An object of libcrypto, with the function that frees it.
struct Owned<T>(NonNull<T>, unsafe extern "C" fn(*mut T));

// SAFETY: libcrypto's objects belong to no thread, and those that are shared here are only read, or
// lock themselves.
unsafe impl<T> Send for Owned<T> {}
unsafe impl<T> Sync for Owned<T> {}

impl<T> Owned<T> {
    /// # Safety
    /// `object` is NULL, or is ours to `free`.
    unsafe fn new(object: *mut T, free: unsafe extern "C" fn(*mut T)) -> Option<Self> {
        NonNull::new(object).map(|object| Self(object, free))
    }

    fn get(&self) -> *mut T {
        self.0.as_ptr()
    }
}

impl<T> Drop for Owned<T> {
    fn drop(&mut self) {
        // SAFETY: as `new` requires.
        unsafe { self.1(self.get()) }
    }
}

type Decoder<T> = unsafe extern "C" fn(*mut *mut T, *mut *const u8, c_long) -> *mut T;

/// # Safety
/// `free` must be for what `decoder` returns.
unsafe fn decode<T>(
    der: &[u8],
    decoder: Decoder<T>,
    free: unsafe extern "C" fn(*mut T),
) -> Option<Owned<T>> {
    unsafe { Owned::new(decoder(null_mut(), &mut der.as_ptr(), der.len() as c_long), free) }
}

/// # Safety
/// `encoder` must allocate its output as an i2d function does, and return the length.
unsafe fn encode(encoder: impl FnOnce(*mut *mut u8) -> c_int) -> Option<Vec<u8>> {
    let mut output = null_mut();
    let length = usize::try_from(encoder(&mut output)).ok().filter(|_| !output.is_null())?;
    unsafe {
        let der = std::slice::from_raw_parts(output, length).to_vec();
        ffi::OPENSSL_free(output.cast());
        Some(der)
    }
}

/// Failures leave their reasons in a queue of the thread, which nothing else reads.
fn clearing_errors<T>(work: impl FnOnce() -> T) -> T {
    let result = work();
    // SAFETY: it has no preconditions.
    unsafe { ffi::ERR_clear_error() };
    result
}

fn certificate(der: &[u8]) -> Option<Owned<ffi::X509>> {
    // SAFETY: the two functions belong together.
    unsafe { decode(der, ffi::d2i_X509, ffi::X509_free) }
}

/// A STACK_OF that borrows `items`, and so must not outlive them.
fn stack<T>(items: &[Owned<T>]) -> Option<Owned<ffi::OPENSSL_STACK>> {
    // SAFETY: the stack is new, and freeing it leaves the items alone.
    unsafe {
        let stack = Owned::new(ffi::OPENSSL_sk_new_null(), ffi::OPENSSL_sk_free)?;
        let push = |item: &Owned<T>| ffi::OPENSSL_sk_push(stack.get(), item.get().cast()) > 0;
        items.iter().all(push).then_some(stack)
    }
}

#[derive(Default)]
pub struct RevocationLists(Vec<Owned<ffi::X509_CRL>>);

impl RevocationLists {
    /// Returns whether `der` is a list.
    pub fn add(&mut self, der: &[u8]) -> bool {
        // SAFETY: the two functions belong together.
        let list =
            clearing_errors(|| unsafe { decode(der, ffi::d2i_X509_CRL, ffi::X509_CRL_free) });
        list.map(|list| self.0.push(list)).is_some()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

/// Why a chain is not valid.
pub struct Fault {
    /// One of the X509_V_ERR constants.
    pub code: c_int,
    /// The place in the path of the certificate concerned. The peer's own is 0.
    pub depth: c_int,
}

impl Fault {
    /// In libcrypto's words.
    pub fn reason(&self) -> String {
        // SAFETY: every code has a static string.
        let reason =
            unsafe { CStr::from_ptr(ffi::X509_verify_cert_error_string(self.code.into())) };
        reason.to_string_lossy().into_owned()
    }
}

/// An authority is checked for revocation only if there is a list from its issuer.
unsafe extern "C" fn excuse_missing_lists(
    is_ok: c_int,
    context: *mut ffi::X509_STORE_CTX,
) -> c_int {
    // SAFETY: libcrypto passes the context that is verifying.
    let (code, depth) = unsafe {
        (ffi::X509_STORE_CTX_get_error(context), ffi::X509_STORE_CTX_get_error_depth(context))
    };
    (is_ok != 0 || code == ffi::X509_V_ERR_UNABLE_TO_GET_CRL && depth > 0).into()
}

/// The same for a chain that webpki has accepted. It asks nothing of an anchor's own extensions, and
/// setting revocation lists must not change that.
unsafe extern "C" fn excuse_anchor_too(is_ok: c_int, context: *mut ffi::X509_STORE_CTX) -> c_int {
    // SAFETY: libcrypto passes the context that is verifying, which has its path by now.
    unsafe {
        let length = ffi::OPENSSL_sk_num(ffi::X509_STORE_CTX_get0_chain(context).cast());
        let is_anchor = ffi::X509_STORE_CTX_get_error_depth(context) as usize + 1 == length;
        let code = ffi::X509_STORE_CTX_get_error(context);
        let is_excused =
            matches!(code, ffi::X509_V_ERR_INVALID_CA | ffi::X509_V_ERR_INVALID_PURPOSE);
        if is_anchor && is_excused { 1 } else { excuse_missing_lists(is_ok, context) }
    }
}

pub struct TrustStore(Owned<ffi::X509_STORE>);

impl TrustStore {
    /// `None` if memory is short.
    pub fn new(anchors: &[CertificateDer<'_>]) -> Option<Self> {
        // SAFETY: the store takes its own reference to each certificate.
        clearing_errors(|| unsafe {
            let store = Owned::new(ffi::X509_STORE_new(), ffi::X509_STORE_free)?;
            for anchor in anchors.iter().filter_map(|der| certificate(der)) {
                ffi::X509_STORE_add_cert(store.get(), anchor.get());
            }
            Some(Self(store))
        })
    }

    /// Returns the path from the leaf to an anchor. Names and the strength of algorithms are not checked.
    pub fn verify(
        &self,
        leaf: &CertificateDer<'_>,
        others: &[CertificateDer<'_>],
        is_server: bool,
        lists: &RevocationLists,
        has_passed_webpki: bool,
    ) -> Result<Chain, Fault> {
        let unreadable = Fault { code: ffi::X509_V_ERR_UNSPECIFIED, depth: 0 };
        clearing_errors(|| self.try_verify(leaf, others, is_server, lists, has_passed_webpki))
            .unwrap_or(Err(unreadable))
    }

    fn try_verify(
        &self,
        leaf: &CertificateDer<'_>,
        others: &[CertificateDer<'_>],
        is_server: bool,
        lists: &RevocationLists,
        has_passed_webpki: bool,
    ) -> Option<Result<Chain, Fault>> {
        let leaf = certificate(leaf)?;
        let others: Vec<_> = others.iter().filter_map(|der| certificate(der)).collect();
        let (untrusted, crls) = (stack(&others)?, stack(&lists.0)?);
        let purpose =
            if is_server { ffi::X509_PURPOSE_SSL_SERVER } else { ffi::X509_PURPOSE_SSL_CLIENT };
        // An anchor need not be self-signed.
        let mut flags = ffi::X509_V_FLAG_PARTIAL_CHAIN | ffi::X509_V_FLAG_TRUSTED_FIRST;
        if !lists.is_empty() {
            flags |= ffi::X509_V_FLAG_CRL_CHECK | ffi::X509_V_FLAG_CRL_CHECK_ALL;
        }
        // SAFETY: the context is dropped before all that it borrows, and its path is copied before that.
        unsafe {
            let owner = Owned::new(ffi::X509_STORE_CTX_new(), ffi::X509_STORE_CTX_free)?;
            let context = owner.get();
            if ffi::X509_STORE_CTX_init(context, self.0.get(), leaf.get(), untrusted.get().cast())
                != 1
                || ffi::X509_STORE_CTX_set_purpose(context, purpose) != 1
            {
                return None;
            }
            ffi::X509_STORE_CTX_set_flags(context, flags as c_ulong);
            ffi::X509_STORE_CTX_set0_crls(context, crls.get().cast());
            let excuse = if has_passed_webpki { excuse_anchor_too } else { excuse_missing_lists };
            ffi::X509_STORE_CTX_set_verify_cb(context, Some(excuse));
            if ffi::X509_verify_cert(context) != 1 {
                let code = ffi::X509_STORE_CTX_get_error(context);
                return Some(Err(Fault {
                    code,
                    depth: ffi::X509_STORE_CTX_get_error_depth(context),
                }));
            }
            let path = ffi::X509_STORE_CTX_get0_chain(context).cast();
            let copy = |place| {
                let certificate = ffi::OPENSSL_sk_value(path, place).cast();
                encode(|output| ffi::i2d_X509(certificate, output)).map(CertificateDer::from)
            };
            (0..ffi::OPENSSL_sk_num(path)).map(copy).collect::<Option<_>>().map(Ok)
        }
    }
}

#[derive(Clone, Copy)]
pub enum Sha2 {
    Bits256,
    Bits384,
    Bits512,
}

/// `public_key` is a SubjectPublicKeyInfo. With PSS, the salt is as long as the hash.
pub fn is_rsa_signature(
    public_key: &[u8],
    (hash, is_pss): (Sha2, bool),
    message: &[u8],
    signature: &[u8],
) -> bool {
    // SAFETY: the digest's context owns the key's, and is dropped before the key.
    let verify = || unsafe {
        let key = decode(public_key, ffi::d2i_PUBKEY, ffi::EVP_PKEY_free)?;
        let digest = Owned::new(ffi::EVP_MD_CTX_new(), ffi::EVP_MD_CTX_free)?;
        let hash = match hash {
            Sha2::Bits256 => ffi::EVP_sha256(),
            Sha2::Bits384 => ffi::EVP_sha384(),
            Sha2::Bits512 => ffi::EVP_sha512(),
        };
        let mut options = null_mut();
        let is_ready =
            ffi::EVP_DigestVerifyInit(digest.get(), &mut options, hash, null_mut(), key.get()) == 1
                && (!is_pss
                    || ffi::EVP_PKEY_CTX_set_rsa_padding(options, ffi::RSA_PKCS1_PSS_PADDING) == 1
                        && ffi::EVP_PKEY_CTX_set_rsa_pss_saltlen(
                            options,
                            ffi::RSA_PSS_SALTLEN_DIGEST,
                        ) == 1);
        let (signed, length) = (signature.as_ptr(), signature.len());
        Some(
            is_ready
                && ffi::EVP_DigestVerify(
                    digest.get(),
                    signed,
                    length,
                    message.as_ptr(),
                    message.len(),
                ) == 1,
        )
    };
    clearing_errors(verify).unwrap_or(false)
}

/// Takes an encrypted PEM block, of PKCS#8 or with a DEK-Info header, and returns the key as PKCS#8.
pub fn decrypt_key(block: &str, passphrase: &str) -> Option<Vec<u8>> {
    let passphrase = CString::new(passphrase).ok()?;
    // SAFETY: the BIO only borrows the block. With no callback, the last argument is the passphrase.
    clearing_errors(|| unsafe {
        let source = ffi::BIO_new_mem_buf(block.as_ptr().cast(), block.len() as _);
        let source = Owned::new(source, ffi::BIO_vfree)?;
        let secret = passphrase.as_ptr().cast_mut().cast();
        let key = ffi::PEM_read_bio_PrivateKey(source.get(), null_mut(), None, secret);
        let key = Owned::new(key, ffi::EVP_PKEY_free)?;
        let info = Owned::new(ffi::EVP_PKEY2PKCS8(key.get()), ffi::PKCS8_PRIV_KEY_INFO_free)?;
        encode(|output| ffi::i2d_PKCS8_PRIV_KEY_INFO(info.get(), output))
    })
}
