//! CONNECT: the version, the credentials and the heart-beats.

use std::time::Duration;

use compact_str::CompactString;

use super::Version;
use super::frame::Frame;
use super::text::unescape;
use crate::context::Context;
use crate::model::{Role, Scope, Tick};
use crate::session::Identity;
use crate::terminal::Link;

pub(super) const VERSIONS: &str = "1.0,1.1,1.2";
pub(super) const NO_COMMON_VERSION: &str = "the supported versions are 1.0, 1.1 and 1.2";

pub(super) struct Login {
    pub version: Version,
    pub heartbeats: Heartbeats,
    pub party: Party,
}

pub(super) enum Party {
    Service {
        secret: CompactString,
    },
    Observer {
        secret: CompactString,
    },
    Terminal(Box<Link>),
    /// A terminal with legacy auth, until its SUBSCRIBE says who it is.
    Stranger,
}

/// The agreed intervals in milliseconds. Zero means none.
#[derive(Clone, Copy, Default)]
pub(super) struct Heartbeats {
    pub sends: u64,
    pub expects: u64,
}

impl Login {
    /// `token` is the upgrade request's. The reasons are fixed texts, because they are logged.
    pub fn accept(
        cx: &mut Context<'_>,
        frame: &Frame<'_>,
        token: Option<&str>,
    ) -> Result<Self, &'static str> {
        if !matches!(frame.command, "CONNECT" | "STOMP") {
            return Err("the first frame must be CONNECT");
        }
        let offered = frame.get("accept-version").unwrap_or("1.0");
        let is_offered = |version: &Version| offered.split(',').any(|name| name.trim() == version.name());
        let version = [Version::V1_2, Version::V1_1, Version::V1_0].into_iter().find(is_offered);
        let version = version.ok_or(NO_COMMON_VERSION)?;
        let party = Party::of(cx, frame, token)?;
        let limits = cx.host.limits();
        let min = if party.is_backend() { limits.stomp_min_heartbeat } else { limits.terminal_heartbeat };
        let heartbeats = match frame.get("heart-beat").filter(|_| version > Version::V1_0) {
            Some(text) => Heartbeats::agree(text, min)?,
            None => Heartbeats::default(),
        };
        Ok(Self { version, heartbeats, party })
    }
}

impl Party {
    pub fn is_backend(&self) -> bool {
        matches!(self, Self::Service { .. } | Self::Observer { .. })
    }

    /// The credential that must not be logged with what the client sends.
    pub fn secret(&self) -> &str {
        match self {
            Self::Service { secret } | Self::Observer { secret } => secret,
            Self::Terminal(link) => &link.secret,
            Self::Stranger => "",
        }
    }

    pub fn scope(&self) -> Scope<'_> {
        if let Self::Terminal(link) = self { link.mailbox.scope() } else { Scope::Backend }
    }

    /// A credential that is there and wrong never falls back to legacy auth.
    fn of(
        cx: &mut Context<'_>,
        frame: &Frame<'_>,
        upgrade_token: Option<&str>,
    ) -> Result<Self, &'static str> {
        let header = frame
            .others()
            .find(|(name, _)| name.eq_ignore_ascii_case("authorization"))
            .map(|(_, value)| value);
        let token = header.map(|value| value.split_whitespace().last().unwrap_or_default()).or(upgrade_token);
        let passcode = frame.get("passcode").filter(|passcode| !passcode.is_empty());
        match (passcode.map(|passcode| Self::backend(cx, frame, passcode)), token) {
            (Some(Ok(party)), _) => Ok(party),
            (_, Some(token)) => Ok(Self::Terminal(Box::new(Link::with_token(cx, token)?))),
            (Some(Err(reason)), None) => Err(reason),
            (None, None)
                if cx.host.limits().terminal_legacy_auth
                    && frame.get("login").is_none_or(|login| login.is_empty()) =>
            {
                Ok(Self::Stranger)
            }
            (None, None) => {
                Err("CONNECT needs a login and a passcode, or a terminal's token as Authorization")
            }
        }
    }

    fn backend(cx: &mut Context<'_>, frame: &Frame<'_>, passcode: &str) -> Result<Self, &'static str> {
        let login = frame.get("login").unwrap_or_default();
        // Clients disagree on whether the frame named STOMP has escapes.
        let unescaped = (frame.command == "STOMP").then(|| unescape(passcode));
        let readings = [Some(passcode.trim()), unescaped.as_deref()];
        let (secret, grant) = (readings.into_iter().flatten())
            .find_map(|secret| Some((secret, cx.login_grant(secret)?)))
            .filter(|(_, grant)| grant.tenant.name == login.trim() && grant.key.role != Role::Device)
            .ok_or("the login must be a tenant, and the passcode a service key of it")?;
        let (role, identity) = (grant.key.role, Identity::of_key(grant));
        cx.identify(identity);
        Ok(if role == Role::Service {
            Self::Service { secret: secret.into() }
        } else {
            Self::Observer { secret: secret.into() }
        })
    }
}

impl Heartbeats {
    pub fn next_beat(self, cx: &Context<'_>) -> Tick {
        if self.sends == 0 || !cx.wire.unwritten().is_empty() {
            return Tick::NEVER;
        }
        // Early, so that it arrives within the interval.
        cx.session.spoke_at + Duration::from_millis(self.sends - self.sends / 8)
    }

    /// Any traffic counts as life, and one beat may go missing.
    pub fn silence_limit(self, cx: &Context<'_>) -> Tick {
        match self.expects {
            0 => Tick::NEVER,
            millis => cx.session.heard_at + Duration::from_millis(millis.saturating_mul(5) / 2),
        }
    }

    fn agree(header: &str, min: Duration) -> Result<Self, &'static str> {
        let interval = |text: &str| match text.trim().parse::<u64>().ok()? {
            0 => Some(0),
            millis => Some(millis.max(min.as_millis() as u64)),
        };
        let both = header.split_once(',').and_then(|(can, wants)| Some((interval(can)?, interval(wants)?)));
        let (expects, sends) = both.ok_or("heart-beat must be two whole numbers, as in 10000,10000")?;
        Ok(Self { sends, expects })
    }
}
