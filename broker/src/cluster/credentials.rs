//! The certificates of a cluster. Their authority's key follows from the master key, so every member can
//! make its own, and no file holds one.

use anyhow::Context;
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, IsCa, Issuer, KeyPair, PKCS_ED25519,
};
use rustls::pki_types::PrivatePkcs8KeyDer;
use serde::{Deserialize, Serialize};
use tillwire_protocols::model::NodeId;

/// Every member's certificate has this name beside its own. An invitation's has neither.
pub const MEMBER_NAME: &str = "member.tillwire";
const INVITE_NAME: &str = "invite.tillwire";
const TOKEN_PREFIX: &str = "tillwire1-";
/// What precedes an Ed25519 seed in PKCS #8, by RFC 8410.
const PKCS8_HEAD: [u8; 16] = [0x30, 0x2e, 2, 1, 0, 0x30, 5, 6, 3, 0x2b, 0x65, 0x70, 4, 0x22, 4, 0x20];
const SOUND: &str = "the names and keys are well formed";

pub struct Authority {
    issuer: Issuer<'static, KeyPair>,
    certificate: Vec<u8>,
}

/// All that one end of a connection needs: whom to trust, and what to show.
#[derive(Clone, Serialize, Deserialize)]
pub struct Credential {
    pub authority: Vec<u8>,
    pub certificate: Vec<u8>,
    seed: [u8; 32],
}

/// An invitation. It has a certificate of its own, so that a node that joins is no stranger to TLS either.
#[derive(Serialize, Deserialize)]
pub struct Token {
    pub peers: Vec<String>,
    pub credential: Credential,
}

impl Authority {
    pub fn new(seed: &[u8; 32]) -> Self {
        let (mut params, key) = (named("Tillwire cluster", Vec::new()), key_pair(seed));
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        let certificate = params.self_signed(&key).expect(SOUND).der().to_vec();
        Self { issuer: Issuer::new(params, key), certificate }
    }

    pub fn member(&self, node: NodeId, seed: [u8; 32]) -> Credential {
        self.issue(named("node", vec![node_name(node), MEMBER_NAME.to_owned()]), seed)
    }

    /// The registry knows how long it holds.
    pub fn invite(&self, peers: Vec<String>, seed: [u8; 32]) -> Token {
        Token { peers, credential: self.issue(named("invite", vec![INVITE_NAME.to_owned()]), seed) }
    }

    fn issue(&self, params: CertificateParams, seed: [u8; 32]) -> Credential {
        let certificate = params.signed_by(&key_pair(&seed), &self.issuer).expect(SOUND).der().to_vec();
        Credential { authority: self.certificate.clone(), certificate, seed }
    }
}

impl Credential {
    pub fn key(&self) -> PrivatePkcs8KeyDer<'static> {
        pkcs8(&self.seed)
    }
}

impl Token {
    pub fn parse(text: &str) -> anyhow::Result<Self> {
        let decode = |text| postcard::from_bytes(&BASE64_URL_SAFE_NO_PAD.decode(text).ok()?).ok();
        let token = text.trim().strip_prefix(TOKEN_PREFIX).and_then(decode);
        token.context("this is not a whole token from `broker cluster invite`")
    }

    pub fn text(&self) -> String {
        let bytes = postcard::to_stdvec(self).expect("a Vec takes any write");
        format!("{TOKEN_PREFIX}{}", BASE64_URL_SAFE_NO_PAD.encode(bytes))
    }
}

pub fn node_name(node: NodeId) -> String {
    format!("node-{}.tillwire", node.0)
}

fn named(common_name: &str, names: Vec<String>) -> CertificateParams {
    let mut params = CertificateParams::new(names).expect(SOUND);
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, common_name);
    params
}

fn pkcs8(seed: &[u8; 32]) -> PrivatePkcs8KeyDer<'static> {
    [&PKCS8_HEAD[..], seed].concat().into()
}

fn key_pair(seed: &[u8; 32]) -> KeyPair {
    KeyPair::from_pkcs8_der_and_sign_algo(&pkcs8(seed), &PKCS_ED25519).expect(SOUND)
}
