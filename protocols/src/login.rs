//! Checking a stranger's secret, and refusing an address that has guessed too often.
//!
//! Many clients may share an address, behind a proxy or a carrier's NAT. So only secrets that are short
//! enough to be guessed are refused unchecked, and the broker's own keys and tokens always work.

use crate::context::Context;
use crate::model::{Command, Fingerprint, Grant};
use crate::session::Identity;

const UNGUESSABLE_BYTES: usize = 32;
pub(crate) const BARRED: &str = "too many logins from this address have failed (max_failed_logins)";

/// How far the login in hand has come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Attempt {
    #[default]
    NoSecret,
    ShowedSecret,
    Barred,
}

impl Context<'_> {
    /// The fingerprint to look a login's secret up by. One that is not to be checked matches nothing.
    pub fn login_fingerprint(&self, secret: &str) -> Fingerprint {
        if self.may_check(secret) {
            self.secret_fingerprint(secret)
        } else {
            self.host.fingerprint(&[b"barred"])
        }
    }

    pub fn login_grant(&self, secret: &str) -> Option<Grant<'_>> {
        self.host.registry().grant(&self.login_fingerprint(secret))
    }

    pub fn is_admin_login(&self, token: &str) -> bool {
        self.may_check(token) && self.host.is_admin_token(token)
    }

    pub fn identify(&mut self, identity: Identity) {
        (self.session.identity, self.session.is_stranger) = (identity, false);
        self.session.attempt.take();
    }

    /// Logs a stranger's failure. The reason is ours, so that no credential can be in it.
    pub fn reject(&mut self, mut reason: &'static str) {
        let address = self.session.remote.ip();
        if self.session.attempt.take() == Attempt::ShowedSecret {
            if self.host.is_barred(address) {
                self.session.attempt.set(Attempt::Barred);
                reason = BARRED;
            }
            self.host.count_failed_login(address);
        }
        self.tell(self.home(), Command::Reject { reason });
    }

    /// Whether the login that was just rejected is to be answered with [`BARRED`].
    pub(crate) fn is_barred(&self) -> bool {
        self.session.attempt.get() == Attempt::Barred
    }

    fn may_check(&self, secret: &str) -> bool {
        let is_short = secret.len() < UNGUESSABLE_BYTES;
        // A JWT that fails has expired, and its client needs the usual answer to fetch another.
        if is_short || !secret.starts_with("eyJ") {
            self.session.attempt.set(Attempt::ShowedSecret);
        }
        !(is_short && self.host.is_barred(self.session.remote.ip()))
    }
}
