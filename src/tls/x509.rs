//! aws-lc's certificate verifier, which descends from OpenSSL's. No crate wraps it safely without
//! also needing C++ and libclang to build, so the few calls that ringway makes are wrapped here.
//! This file decides nothing: `trust` says what is asked, and judges the answer.

#![allow(unsafe_code)]

use std::ffi::{CStr, c_int, c_void};
use std::net::IpAddr;
use std::ptr::{NonNull, null_mut};

use aws_lc_sys as sys;
use rustls::pki_types::{CertificateDer, ServerName};

/// The most authorities that may stand between a certificate and its root.
pub const MAX_INTERMEDIATES: usize = 8;

/// One of the verifier's `X509_V_ERR_` numbers.
pub type Code = c_int;

/// Who shows a certificate. That decides which key usages it needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Peer {
    Client,
    Backend,
}

/// The hash of a subject's or an issuer's name. Names that differ only in their case, blanks or
/// encoding have the same one.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct NameHash(u32);

pub struct Certificate {
    raw: NonNull<sys::X509>,
    der: CertificateDer<'static>,
}

pub struct RevocationList(NonNull<sys::X509_CRL>);

// SAFETY: nothing changes either of them after parsing but aws-lc's own caches, which it locks.
unsafe impl Send for Certificate {}
unsafe impl Sync for Certificate {}
unsafe impl Send for RevocationList {}
unsafe impl Sync for RevocationList {}

impl Certificate {
    pub fn parse(der: &[u8]) -> Option<Self> {
        // SAFETY: the pointer and the length are those of a slice, and aws-lc copies what it keeps.
        let raw =
            unsafe { sys::d2i_X509(null_mut(), &mut der.as_ptr(), der.len().try_into().ok()?) };
        Some(Self { raw: NonNull::new(raw)?, der: der.to_vec().into() })
    }

    pub fn der(&self) -> &CertificateDer<'static> {
        &self.der
    }

    pub fn subject(&self) -> NameHash {
        // SAFETY: here and below, `raw` is a certificate for as long as `self` lives.
        NameHash(unsafe { sys::X509_subject_name_hash(self.raw.as_ptr()) })
    }

    pub fn issuer(&self) -> NameHash {
        // SAFETY: as above.
        NameHash(unsafe { sys::X509_issuer_name_hash(self.raw.as_ptr()) })
    }

    /// Whether its subject is its issuer. Another key of that name may still have signed it.
    pub fn is_self_issued(&self) -> bool {
        // SAFETY: as above.
        unsafe { sys::X509_get_extension_flags(self.raw.as_ptr()) & sys::EXFLAG_SI as u32 != 0 }
    }

    /// Whether what its key signs counts.
    pub fn is_authority(&self) -> bool {
        // SAFETY: as above.
        unsafe { sys::X509_check_ca(self.raw.as_ptr()) != 0 }
    }

    /// How many authorities may stand below it.
    pub fn max_path_length(&self) -> Option<usize> {
        // SAFETY: as above.
        unsafe { sys::X509_get_pathlen(self.raw.as_ptr()) }.try_into().ok()
    }

    /// Whether its key has at least 112 bits of strength, as OpenSSL's security level 2 asks.
    pub fn has_strong_key(&self) -> bool {
        // SAFETY: the key belongs to the certificate, and is used only if there is one.
        unsafe {
            let key = sys::X509_get0_pubkey(self.raw.as_ptr());
            !key.is_null()
                && match sys::EVP_PKEY_id(key) {
                    sys::EVP_PKEY_EC | sys::EVP_PKEY_ED25519 => sys::EVP_PKEY_bits(key) >= 224,
                    _ => sys::EVP_PKEY_bits(key) >= 2048,
                }
        }
    }
}

impl Drop for Certificate {
    fn drop(&mut self) {
        // SAFETY: this gives up the one reference that `parse` took.
        unsafe { sys::X509_free(self.raw.as_ptr()) }
    }
}

impl RevocationList {
    pub fn parse(der: &[u8]) -> Option<Self> {
        // SAFETY: as for a certificate. The look-up gets a list and a number that both exist, and
        // may be given no place for its result.
        unsafe {
            let raw = sys::d2i_X509_CRL(null_mut(), &mut der.as_ptr(), der.len().try_into().ok()?);
            let list = Self(NonNull::new(raw)?);
            // The first look-up sorts the list, and a worker should not be the one to do that.
            let serial = Owned::new(sys::ASN1_INTEGER_new(), sys::ASN1_INTEGER_free)?;
            sys::X509_CRL_get0_by_serial(raw, null_mut(), serial.raw);
            Some(list)
        }
    }
}

impl Drop for RevocationList {
    fn drop(&mut self) {
        // SAFETY: this gives up the one reference that `parse` took.
        unsafe { sys::X509_CRL_free(self.0.as_ptr()) }
    }
}

/// What the verifier is asked.
pub struct Query<'a, 'b> {
    pub leaf: &'a Certificate,
    pub trusted: &'b [&'a Certificate],
    /// These may lead from the leaf to a trusted one.
    pub untrusted: &'b [&'a Certificate],
    /// Whether a chain may end at a trusted certificate that is not self-signed.
    pub may_end_early: bool,
    /// With these, each certificate of the chain needs a list from its issuer.
    pub lists: Option<&'b [RevocationList]>,
    pub peer: Peer,
    pub name: Option<&'b ServerName<'b>>,
    /// In seconds since 1970.
    pub now: i64,
    /// Whether to go on in spite of a flaw, given the length of the chain.
    pub is_excused: Excuse<'b>,
}

type Excuse<'a> = &'a dyn Fn(Flaw, usize) -> bool;

#[derive(Clone, Copy)]
pub struct Flaw {
    pub code: Code,
    /// The certificate's place in the chain, where the leaf is 0.
    pub depth: usize,
}

pub struct Answer<'a> {
    /// From the leaf, as far as the verifier got.
    pub chain: Vec<&'a Certificate>,
    pub flaw: Option<Flaw>,
}

impl<'a> Query<'a, '_> {
    pub fn ask(&self) -> Answer<'a> {
        let answer = self.run();
        // SAFETY: it only empties this thread's queue of errors.
        unsafe { sys::ERR_clear_error() };
        let flaw = Flaw { code: sys::X509_V_ERR_UNSPECIFIED, depth: 0 };
        answer.unwrap_or(Answer { chain: vec![self.leaf], flaw: Some(flaw) })
    }

    /// `None` if aws-lc has no memory, or does not take the name.
    fn run(&self) -> Option<Answer<'a>> {
        let trusted = stack(self.trusted.iter().map(|it| it.raw))?;
        let untrusted = stack(self.untrusted.iter().map(|it| it.raw))?;
        let lists = stack(self.lists.unwrap_or_default().iter().map(|list| list.0))?;
        // SAFETY: the context borrows the store, the stacks, what they point to, and the excuse. It
        // is made last, and so is freed before any of them.
        unsafe {
            let store = Owned::new(sys::X509_STORE_new(), sys::X509_STORE_free)?;
            let owned = Owned::new(sys::X509_STORE_CTX_new(), sys::X509_STORE_CTX_free)?;
            let context = owned.raw;
            let leaf = self.leaf.raw.as_ptr();
            succeeded(sys::X509_STORE_CTX_init(context, store.raw, leaf, untrusted.raw.cast()))?;
            sys::X509_STORE_CTX_set0_trusted_stack(context, trusted.raw.cast());
            sys::X509_STORE_CTX_set0_crls(context, lists.raw.cast());
            let excuse = (&raw const self.is_excused).cast_mut().cast();
            succeeded(sys::X509_STORE_CTX_set_ex_data(context, EXCUSE_SLOT, excuse))?;
            sys::X509_STORE_CTX_set_verify_cb(context, Some(go_on));
            self.set_rules(context)?;

            let has_passed = sys::X509_verify_cert(context) == 1;
            let found = sys::X509_STORE_CTX_get0_chain(context).cast();
            let chain = (0..sys::OPENSSL_sk_num(found))
                .map(|index| self.certificate_at(sys::OPENSSL_sk_value(found, index)))
                .collect::<Option<Vec<_>>>()
                .filter(|chain| !chain.is_empty())?;
            Some(Answer { chain, flaw: (!has_passed).then(|| flaw_of(context)) })
        }
    }

    /// # Safety
    /// `context` must have been set up by `X509_STORE_CTX_init`.
    unsafe fn set_rules(&self, context: *mut sys::X509_STORE_CTX) -> Option<()> {
        let mut flags = sys::X509_V_FLAG_TRUSTED_FIRST;
        if self.may_end_early {
            flags |= sys::X509_V_FLAG_PARTIAL_CHAIN;
        }
        if self.lists.is_some() {
            flags |= sys::X509_V_FLAG_CRL_CHECK | sys::X509_V_FLAG_CRL_CHECK_ALL;
        }
        let purpose = match self.peer {
            Peer::Client => sys::X509_PURPOSE_SSL_CLIENT,
            Peer::Backend => sys::X509_PURPOSE_SSL_SERVER,
        };
        // SAFETY: the rules belong to the context, and copy the name that they are given.
        unsafe {
            succeeded(sys::X509_STORE_CTX_set_purpose(context, purpose))?;
            let rules = sys::X509_STORE_CTX_get0_param(context);
            succeeded(sys::X509_VERIFY_PARAM_set_flags(rules, flags.try_into().ok()?))?;
            sys::X509_VERIFY_PARAM_set_depth(rules, MAX_INTERMEDIATES as c_int);
            if self.peer == Peer::Client {
                // A client is known by its common name, so name constraints must always cover that.
                let always = sys::X509_CHECK_FLAG_ALWAYS_CHECK_SUBJECT;
                sys::X509_VERIFY_PARAM_set_hostflags(rules, always.try_into().ok()?);
            }
            sys::X509_VERIFY_PARAM_set_time_posix(rules, self.now);
            let set_ip = |ip: &[u8]| sys::X509_VERIFY_PARAM_set1_ip(rules, ip.as_ptr(), ip.len());
            succeeded(match self.name {
                None => 1,
                Some(ServerName::IpAddress(ip)) => match IpAddr::from(*ip) {
                    IpAddr::V4(ip) => set_ip(&ip.octets()),
                    IpAddr::V6(ip) => set_ip(&ip.octets()),
                },
                Some(name) => {
                    let name = name.to_str();
                    sys::X509_VERIFY_PARAM_set1_host(rules, name.as_ptr().cast(), name.len())
                }
            })
        }
    }

    fn certificate_at(&self, raw: *mut c_void) -> Option<&'a Certificate> {
        let mut given = self.trusted.iter().chain(self.untrusted).chain([&self.leaf]);
        given.find(|certificate| certificate.raw.as_ptr() == raw.cast()).copied()
    }
}

/// The slot of a context that aws-lc leaves to the application.
const EXCUSE_SLOT: c_int = 0;

/// The verifier calls this at each step, and goes on if it returns 1.
unsafe extern "C" fn go_on(is_sound: c_int, context: *mut sys::X509_STORE_CTX) -> c_int {
    // SAFETY: the context is the one in `Query::run`, whose slot points to that query's excuse.
    let is_excused = || unsafe {
        let excuse = *sys::X509_STORE_CTX_get_ex_data(context, EXCUSE_SLOT).cast::<Excuse>();
        let length = sys::OPENSSL_sk_num(sys::X509_STORE_CTX_get0_chain(context).cast());
        excuse(flaw_of(context), length)
    };
    c_int::from(is_sound == 1 || is_excused())
}

/// # Safety
/// `context` must be a context that has not been freed.
unsafe fn flaw_of(context: *mut sys::X509_STORE_CTX) -> Flaw {
    // SAFETY: both only read the context.
    let (code, depth) = unsafe {
        (sys::X509_STORE_CTX_get_error(context), sys::X509_STORE_CTX_get_error_depth(context))
    };
    Flaw { code, depth: depth.try_into().unwrap_or(0) }
}

/// The library's own words for a flaw.
pub fn describe(code: Code) -> String {
    // SAFETY: it returns a constant string for any number.
    unsafe { CStr::from_ptr(sys::X509_verify_cert_error_string(code.into())) }
        .to_string_lossy()
        .into()
}

fn succeeded(result: c_int) -> Option<()> {
    (result == 1).then_some(())
}

/// An object of aws-lc's, with the function that frees it.
struct Owned<T> {
    raw: *mut T,
    free: unsafe extern "C" fn(*mut T),
}

impl<T> Owned<T> {
    /// # Safety
    /// `raw` must be null, or an object that nobody else frees and that `free` takes.
    unsafe fn new(raw: *mut T, free: unsafe extern "C" fn(*mut T)) -> Option<Self> {
        (!raw.is_null()).then(|| Self { raw, free })
    }
}

impl<T> Drop for Owned<T> {
    fn drop(&mut self) {
        // SAFETY: see `new`.
        unsafe { (self.free)(self.raw) }
    }
}

/// A list in aws-lc's form. Freeing it leaves its items alone.
fn stack<T>(items: impl Iterator<Item = NonNull<T>>) -> Option<Owned<sys::OPENSSL_STACK>> {
    // SAFETY: the stack is new, and only stores the pointers.
    unsafe {
        let stack = Owned::new(sys::OPENSSL_sk_new_null(), sys::OPENSSL_sk_free)?;
        for item in items {
            if sys::OPENSSL_sk_push(stack.raw, item.as_ptr().cast()) == 0 {
                return None;
            }
        }
        Some(stack)
    }
}
