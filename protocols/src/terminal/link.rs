//! What a terminal may do on its STOMP connection, and for how long.

use std::time::Duration;

use super::reports;
use super::token::{self, Audience, EXPIRED};
use crate::context::Context;
use crate::http::Problem;
use crate::mailbox::Mailbox;
use crate::model::{Client, Command, Frame, Tick, Timestamp};
use crate::session::Identity;

const CHECK_IN: &str = r#"{"action":"CHECK_IN"}"#;
const SESSION_TIMEOUT: &str = r#"{"action":"SESSION_TIMEOUT"}"#;

pub(crate) struct Link {
    pub mailbox: Mailbox,
    /// The token's signature or the access id, kept to recognise it.
    pub secret: Box<str>,
    epoch: u64,
    /// Both are `NEVER` for legacy auth, which has no token.
    warns_at: Timestamp,
    expires_at: Timestamp,
}

/// What the connection must do now.
pub(crate) enum Due {
    Notice(&'static str),
    /// End with SESSION_KICK, for this reason.
    Kick(&'static str),
    Expired(&'static str),
}

impl Link {
    /// The reasons are fixed texts, because they are logged.
    pub fn with_token(cx: &mut Context<'_>, token: &str) -> Result<Self, &'static str> {
        let pass = token::verify(cx, token, Audience::Ws)?;
        let half_life = pass.expires_at.0.saturating_sub(pass.issued_at.0) / 2;
        let warns_at = Timestamp(
            pass.expires_at.0 - half_life.min(cx.host.limits().terminal_timeout_notice.as_micros() as u64),
        );
        cx.identify(pass.identity);
        Ok(Self {
            mailbox: Mailbox::own(cx, Client::Terminal),
            secret: token.rsplit('.').next().unwrap_or_default().into(),
            epoch: pass.epoch,
            warns_at,
            expires_at: pass.expires_at,
        })
    }

    /// Legacy auth, from the headers of a SUBSCRIBE.
    pub fn with_access_id(
        cx: &mut Context<'_>,
        [config_id, terminal_id, access_id]: [&str; 3],
    ) -> Result<Self, &'static str> {
        let (secret, access_id) = (access_id.into(), cx.login_fingerprint(access_id));
        let found = || {
            let tenant = cx.host.registry().access_holder(&access_id)?;
            let terminal = tenant.terminals.get(config_id)?;
            let profile = &terminal.profile;
            let matches =
                profile.active && profile.access_id == Some(access_id) && profile.terminal_id == terminal_id;
            matches.then(|| (Identity::of_client(tenant, config_id), terminal.epoch))
        };
        let (identity, epoch) =
            found().ok_or("config_id, terminal_id and access_id must be those of an active terminal")?;
        cx.identify(identity);
        Ok(Self {
            mailbox: Mailbox::own(cx, Client::Terminal),
            secret,
            epoch,
            warns_at: Timestamp::NEVER,
            expires_at: Timestamp::NEVER,
        })
    }

    pub fn connect(&self, cx: &mut Context<'_>, reply: Option<Frame<'_>>) {
        cx.serve("terminal", "");
        self.mailbox.take_seat(cx, reply);
    }

    /// Asks a shard for one outcome. Returns the notice to answer with, if there is one.
    pub fn send(
        &self,
        cx: &mut Context<'_>,
        destination: &str,
        body: &[u8],
        reply: Option<Frame<'_>>,
    ) -> Result<Option<&'static str>, Problem> {
        let paths = &cx.host.limits().terminal_destinations;
        let report = match destination {
            path if path == paths.transaction => reports::transaction,
            path if path == paths.settings => reports::settings,
            path if path == paths.command_result => reports::command_result,
            path => {
                let is_check_in = path == paths.check_in;
                if !is_check_in {
                    let token = path.strip_prefix(&paths.register).and_then(|rest| rest.strip_prefix('/'));
                    self.check_registration(
                        cx,
                        token.ok_or_else(|| {
                            Problem::new(403, "a terminal may not send to this destination")
                        })?,
                    )?;
                }
                let frame = Frame::new(if is_check_in { "check-in" } else { "register" }, "");
                cx.ask(self.mailbox.shard, Command::Note(Some(frame)), reply);
                return Ok(is_check_in.then_some(CHECK_IN));
            }
        };
        report(cx, &self.mailbox, body, reply).map(|()| None)
    }

    pub fn has_expired(&self, cx: &Context<'_>) -> bool {
        cx.host.wall() >= self.expires_at
    }

    pub fn poll(&mut self, cx: &Context<'_>) -> Option<Due> {
        match cx.tenant().and_then(|tenant| tenant.terminals.get(cx.identity().principal.as_str())) {
            None => Some(Due::Kick("Terminal removed by admin")),
            Some(terminal) if !terminal.profile.active => Some(Due::Kick("Terminal deactivated by admin")),
            Some(terminal) if terminal.epoch != self.epoch => {
                Some(Due::Kick("Terminal credentials changed by admin"))
            }
            Some(_) if self.has_expired(cx) => Some(Due::Expired(EXPIRED)),
            Some(_) if cx.host.wall() >= self.warns_at => {
                self.warns_at = Timestamp::NEVER;
                Some(Due::Notice(SESSION_TIMEOUT))
            }
            Some(_) => None,
        }
    }

    pub fn deadline(&self, cx: &Context<'_>) -> Tick {
        match self.warns_at.min(self.expires_at) {
            Timestamp::NEVER => Tick::NEVER,
            at => cx.host.now() + Duration::from_millis(at.0.saturating_sub(cx.host.wall().0).div_ceil(1000)),
        }
    }

    /// The session is bound at CONNECT, so this only checks that the token is not another's. A legacy
    /// terminal has none, and may put anything there.
    fn check_registration(&self, cx: &Context<'_>, token: &str) -> Result<(), Problem> {
        let own = cx.identity();
        let is_allowed = match token::verify(cx, token, Audience::Ws) {
            Ok(pass) => (pass.identity.tenant, &pass.identity.principal) == (own.tenant, &own.principal),
            Err(_) => self.expires_at == Timestamp::NEVER,
        };
        if is_allowed {
            Ok(())
        } else {
            Err(Problem::new(403, "a terminal registers only with its own token"))
        }
    }
}
