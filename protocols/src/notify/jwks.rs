//! Public keys from a JWKS (RFC 7517). A key's type fixes the algorithm that it verifies.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
use ring::signature::{
    ECDSA_P256_SHA256_FIXED, RSA_PKCS1_2048_8192_SHA256, RsaPublicKeyComponents, UnparsedPublicKey,
};
use serde::Deserialize;
use serde_json::value::RawValue;

use crate::json;

/// A token without a `kid` is tried against each key of its type, and a stranger can send one.
const MAX_TRIES: usize = 4;

#[derive(Debug, PartialEq, Eq)]
pub struct KeySet(Vec<(Option<String>, Key)>);

#[derive(Debug, PartialEq, Eq)]
enum Key {
    Es256 { point: Vec<u8> },
    Rs256 { modulus: Vec<u8>, exponent: Vec<u8> },
}

#[derive(Deserialize)]
struct Jwk {
    kty: String,
    kid: Option<String>,
    alg: Option<String>,
    r#use: Option<String>,
    crv: Option<String>,
    x: Option<String>,
    y: Option<String>,
    n: Option<String>,
    e: Option<String>,
}

impl KeySet {
    /// Keys of other types and uses are left out, since a provider's set may hold any.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        #[derive(Deserialize)]
        struct Set<'a> {
            #[serde(borrow)]
            keys: Vec<&'a RawValue>,
        }
        let keys = json::object::<Set<'_>>(bytes)
            .ok()?
            .keys
            .into_iter()
            .filter_map(|key| json::inner::<Jwk>(key).ok());
        Some(Self(keys.filter_map(|jwk| Some((jwk.kid.clone(), jwk.key()?))).collect()))
    }

    /// `None` means that no key here is meant.
    pub(super) fn verify(
        &self,
        (algorithm, kid): (&str, Option<&str>),
        signed: &[u8],
        signature: &[u8],
    ) -> Option<bool> {
        let is_meant = |(id, key): &&(Option<String>, Key)| {
            key.algorithm() == algorithm && (kid.is_none() || id.is_none() || id.as_deref() == kid)
        };
        let mut meant = self.0.iter().filter(is_meant).take(MAX_TRIES).peekable();
        meant.peek()?;
        Some(meant.any(|(_, key)| match key {
            Key::Es256 { point } => {
                UnparsedPublicKey::new(&ECDSA_P256_SHA256_FIXED, point).verify(signed, signature).is_ok()
            }
            Key::Rs256 { modulus: n, exponent: e } => {
                RsaPublicKeyComponents { n, e }.verify(&RSA_PKCS1_2048_8192_SHA256, signed, signature).is_ok()
            }
        }))
    }
}

impl Key {
    fn algorithm(&self) -> &'static str {
        match self {
            Self::Es256 { .. } => "ES256",
            Self::Rs256 { .. } => "RS256",
        }
    }
}

impl Jwk {
    /// Some libraries pad their base64, put a zero before a modulus, or drop one before a coordinate.
    fn key(&self) -> Option<Key> {
        let number = |text: &Option<String>| {
            let bytes = BASE64.decode(text.as_ref()?.trim_end_matches('=')).ok()?;
            Some(bytes.into_iter().skip_while(|&byte| byte == 0).collect::<Vec<u8>>())
        };
        let coordinate = |text| {
            number(text).and_then(|bytes| Some([vec![0; 32_usize.checked_sub(bytes.len())?], bytes].concat()))
        };
        let key = match (&*self.kty, self.crv.as_deref()) {
            ("EC", Some("P-256")) => {
                Key::Es256 { point: [vec![4], coordinate(&self.x)?, coordinate(&self.y)?].concat() }
            }
            ("RSA", _) => Key::Rs256 { modulus: number(&self.n)?, exponent: number(&self.e)? },
            _ => return None,
        };
        let is_for_this = self.alg.as_ref().is_none_or(|alg| alg == key.algorithm())
            && self.r#use.as_ref().is_none_or(|it| it == "sig");
        is_for_this.then_some(key)
    }
}
