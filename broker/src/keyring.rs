//! The secrets in `keys/`: one master key for hashing, signing and sealing, and the admin token.

use std::io;
use std::path::Path;

use anyhow::{Context, bail, ensure};
use rand::RngCore;
use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use ring::hmac;
use serde::{Deserialize, Serialize};
use tillwire_protocols::model::Fingerprint;
use tillwire_storage::{Disk, Draft};

use crate::notary::Notary;

pub const ADMIN_TOKEN_VARIABLE: &str = "TILLWIRE_ADMIN_TOKEN";
pub const ADMIN_TOKEN_FILE: &str = "admin.token";
const MASTER_KEY_FILE: &str = "master.key";

#[derive(Clone)]
pub struct Keyring {
    hashing: hmac::Key,
    signing: hmac::Key,
    sealing: LessSafeKey,
    admin_token: Fingerprint,
    check: u64,
    pub notary: Notary,
    /// The seed of the key that signs the certificates of a cluster's nodes.
    pub authority_seed: [u8; 32],
}

impl Keyring {
    /// Reads the keys. `log_check` is what the log knows of them: without it, they may be made.
    pub fn open(
        disk: &dyn Disk,
        directory: &Path,
        (admin_token, log_check): (Option<&str>, Option<u64>),
        random: &mut impl RngCore,
    ) -> anyhow::Result<Self> {
        disk.create_directory(directory).with_context(|| format!("cannot make {}", directory.display()))?;
        let path = directory.join(MASTER_KEY_FILE);
        let master = match read(disk, &path)? {
            Some(text) => text,
            None if log_check.is_some() => {
                bail!(
                    "{} is missing, and no key in the log can be checked without it. Restore it from a copy",
                    path.display()
                )
            }
            None => create(disk, &path, random)?,
        };
        ensure!(
            master.len() == 64,
            "{} is damaged: it should hold 64 characters. Restore it from a copy",
            path.display()
        );
        let master = hmac::Key::new(hmac::HMAC_SHA256, master.as_bytes());
        let derive = |purpose: &str| hmac::sign(&master, purpose.as_bytes());
        let sealing =
            UnboundKey::new(&CHACHA20_POLY1305, derive("sealing").as_ref()).expect("the key has 32 bytes");
        let mut keyring = Self {
            hashing: hmac::Key::new(hmac::HMAC_SHA256, derive("hashing").as_ref()),
            signing: hmac::Key::new(hmac::HMAC_SHA256, derive("tokens").as_ref()),
            sealing: LessSafeKey::new(sealing),
            notary: Notary::new(derive("heads").as_ref()),
            authority_seed: std::array::from_fn(|index| derive("peers").as_ref()[index]),
            admin_token: Fingerprint([0; 32]),
            check: u64::from_le_bytes(std::array::from_fn(|index| derive("check").as_ref()[index])),
        };
        ensure!(
            log_check.is_none_or(|check| check == keyring.check),
            "{} belongs to another log. Restore this log's key from a copy",
            path.display()
        );

        let path = directory.join(ADMIN_TOKEN_FILE);
        let token = match admin_token {
            Some(token) => token.to_owned(),
            None => read(disk, &path)?.map_or_else(|| create(disk, &path, random), Ok)?,
        };
        ensure!(!token.is_empty(), "{} is empty. Delete it, and a new token is made", path.display());
        keyring.admin_token = keyring.fingerprint(&[b"admin", token.as_bytes()]);
        Ok(keyring)
    }

    /// Identifies the master key, and tells nothing about it.
    pub fn check(&self) -> u64 {
        self.check
    }

    pub fn fingerprint(&self, parts: &[&[u8]]) -> Fingerprint {
        let mut context = hmac::Context::with_key(&self.hashing);
        for part in parts {
            context.update(&(part.len() as u64).to_le_bytes());
            context.update(part);
        }
        Fingerprint(context.sign().as_ref().try_into().expect("SHA-256 has 32 bytes"))
    }

    pub fn sign(&self, text: &[u8]) -> Fingerprint {
        Fingerprint(hmac::sign(&self.signing, text).as_ref().try_into().expect("SHA-256 has 32 bytes"))
    }

    pub fn is_signed(&self, text: &[u8], signature: &[u8]) -> bool {
        hmac::verify(&self.signing, text, signature).is_ok()
    }

    /// Keyed hashes are compared, so the time taken tells nothing about the token.
    pub fn is_admin_token(&self, token: &str) -> bool {
        self.fingerprint(&[b"admin", token.as_bytes()]) == self.admin_token
    }

    /// The ciphertext, its tag, and then the random nonce.
    pub fn seal(&self, plain: &[u8], random: &mut impl RngCore) -> Vec<u8> {
        let (mut nonce, mut sealed) = ([0; NONCE_LEN], plain.to_vec());
        random.fill_bytes(&mut nonce);
        let result = self.sealing.seal_in_place_append_tag(
            Nonce::assume_unique_for_key(nonce),
            Aad::empty(),
            &mut sealed,
        );
        result.expect("the text is far below the cipher's limit");
        sealed.extend_from_slice(&nonce);
        sealed
    }

    pub fn unseal(&self, sealed: &[u8]) -> Option<Vec<u8>> {
        let (text, nonce) = sealed.split_last_chunk::<NONCE_LEN>()?;
        let mut text = text.to_vec();
        let plain = self.sealing.open_in_place(Nonce::assume_unique_for_key(*nonce), Aad::empty(), &mut text);
        plain.ok().map(|plain| plain.to_vec())
    }
}

/// The contents of `keys/`, for a node that joins.
#[derive(Clone, Serialize, Deserialize)]
pub struct KeyFiles {
    master: String,
    admin_token: Option<String>,
}

impl KeyFiles {
    pub fn read(disk: &dyn Disk, directory: &Path) -> anyhow::Result<Self> {
        let master = read(disk, &directory.join(MASTER_KEY_FILE))?.context("the master key is gone")?;
        Ok(Self { master, admin_token: read(disk, &directory.join(ADMIN_TOKEN_FILE))? })
    }

    pub fn write(&self, disk: &dyn Disk, directory: &Path) -> anyhow::Result<()> {
        let files = [(MASTER_KEY_FILE, Some(&self.master)), (ADMIN_TOKEN_FILE, self.admin_token.as_ref())];
        let write = |(name, text): (&str, Option<&String>)| {
            text.map_or(Ok(()), |text| Draft::install(disk, &directory.join(name), text.as_bytes()))
        };
        let written = disk.create_directory(directory).and_then(|()| files.into_iter().try_for_each(write));
        written.with_context(|| format!("cannot write the keys to {}", directory.display()))
    }
}

/// A secret of 256 bits that needs no quoting anywhere.
pub fn new_secret(fill: impl FnOnce(&mut [u8])) -> String {
    let mut bytes = [0; 32];
    fill(&mut bytes);
    hex::encode(bytes)
}

fn read(disk: &dyn Disk, path: &Path) -> anyhow::Result<Option<String>> {
    let mut bytes = [0; 4096];
    match disk.open(path).and_then(|file| file.read_at(&mut bytes, 0)) {
        Ok(length) => Ok(Some(String::from_utf8_lossy(&bytes[..length]).trim().to_owned())),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        Err(error) => Err(error).with_context(|| format!("cannot read {}", path.display())),
    }
}

fn create(disk: &dyn Disk, path: &Path, random: &mut impl RngCore) -> anyhow::Result<String> {
    let secret = new_secret(|bytes| random.fill_bytes(bytes));
    Draft::install(disk, path, secret.as_bytes())
        .with_context(|| format!("cannot write {}", path.display()))?;
    Ok(secret)
}
