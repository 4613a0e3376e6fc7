//! What a dialect or a route can do while it handles something.

use crate::host::Host;
use crate::http::Request;
use crate::model::{
    Actor, Address, Caller, Command, Fingerprint, Frame, Grant, Message, MessageId, Order, Scope, Seat,
    ShardIndex, SubscriptionNumber, Tenant, Ticket, Verdict,
};
use crate::run::Run;
use crate::session::{Ending, Identity, Mark, Session};
use crate::wire::Wire;

pub struct Context<'a> {
    pub host: &'a mut dyn Host,
    pub(crate) wire: &'a mut Wire,
    pub(crate) session: &'a mut Session,
}

impl Context<'_> {
    pub fn identity(&self) -> &Identity {
        &self.session.identity
    }

    /// Names the protocol and the route for the log.
    pub fn serve(&mut self, protocol: &'static str, call: &'static str) {
        (self.session.protocol, self.session.call) = (protocol, call);
    }

    pub fn secret_fingerprint(&self, secret: &str) -> Fingerprint {
        self.host.fingerprint(&[b"secret", secret.as_bytes()])
    }

    pub fn grant(&self, secret: &str) -> Option<Grant<'_>> {
        self.host.registry().grant(&self.secret_fingerprint(secret))
    }

    pub fn random_uuid(&mut self) -> String {
        let mut bytes = [0; 16];
        self.host.random(&mut bytes);
        uuid::Builder::from_random_bytes(bytes).into_uuid().to_string()
    }

    pub fn tenant(&self) -> Option<&Tenant> {
        self.host.registry().tenant(self.identity().tenant)
    }

    pub fn shard_of(&self, address: Address<'_>) -> ShardIndex {
        address.shard(self.identity().tenant, self.host.shard_count())
    }

    /// Submits a command whose outcome the caller gets.
    #[inline]
    pub fn ask(&mut self, shard: ShardIndex, command: Command<'_>, reply: Option<Frame<'_>>) {
        self.submit_run();
        let ticket = self.session.issue_ticket(shard);
        self.submit(shard, Some(ticket), command, reply);
    }

    /// Submits a command that cannot be refused.
    pub fn tell(&mut self, shard: ShardIndex, command: Command<'_>) {
        self.submit_run();
        self.submit(shard, None, command, None);
    }

    /// The shard for what belongs to no address.
    pub fn home(&self) -> ShardIndex {
        self.session.home.unwrap_or(ShardIndex(self.session.remote.port() % self.host.shard_count()))
    }

    /// Asks for a session. Until its outcome, the caller submits nothing else.
    pub(crate) fn connect(&mut self, home: ShardIndex, seat: Option<Seat<'_>>, reply: Option<Frame<'_>>) {
        self.session.home = Some(home);
        self.ask(home, Command::Connect { seat, quota: 0 }, reply);
    }

    /// As [`Self::connect`], for one of at most `quota` such sessions of the tenant.
    pub(crate) fn connect_within(&mut self, home: ShardIndex, quota: usize, reply: Option<Frame<'_>>) {
        self.session.home = Some(home);
        self.ask(home, Command::Connect { seat: None, quota }, reply);
    }

    /// Lets the page that made `request` read the response, if the settings allow its origin.
    pub(crate) fn allow_origin(&mut self, request: &Request<'_>) {
        let is_allowed = |origin: &&str| {
            self.host
                .limits()
                .cors_origins
                .iter()
                .any(|allowed| allowed == "*" || allowed.eq_ignore_ascii_case(origin))
        };
        self.session.origin = request.header("origin").filter(is_allowed).map(Into::into);
    }

    /// Gives a verdict on one message, without an outcome. It may wait for the next ones, but comes before
    /// any other command.
    #[inline(always)]
    pub(crate) fn settle(&mut self, id: MessageId, verdict: Verdict, scope: Scope<'_>) {
        self.settle_on(self.shard_with(id), id, verdict, scope);
    }

    #[inline(always)]
    pub(crate) fn settle_on(&mut self, shard: ShardIndex, id: MessageId, verdict: Verdict, scope: Scope<'_>) {
        let terms = (shard, verdict, scope);
        if !self.session.run.join(id, terms) {
            self.submit_run();
            self.session.run = Run::of(id, terms);
        }
    }

    /// Submits the verdicts that wait.
    #[inline(always)]
    pub(crate) fn submit_run(&mut self) {
        #[inline(never)]
        fn submit(cx: &mut Context<'_>) {
            if let Some((shard, command)) = std::mem::take(&mut cx.session.run).command() {
                cx.submit(shard, None, command, None);
            }
        }
        if !self.session.run.is_empty() {
            submit(self);
        }
    }

    /// The shard that has a message. An id that names none goes where it is found not to exist.
    pub(crate) fn shard_with(&self, id: MessageId) -> ShardIndex {
        if id.shard().0 < self.host.shard_count() { id.shard() } else { self.home() }
    }

    /// Splits ids by their shards, and keeps their order within each.
    pub(crate) fn by_shard(&self, mut ids: Vec<MessageId>) -> Vec<(ShardIndex, Vec<MessageId>)> {
        ids.sort_by_key(|&id| self.shard_with(id));
        let groups = ids.chunk_by(|&left, &right| self.shard_with(left) == self.shard_with(right));
        groups.map(|group| (self.shard_with(group[0]), group.to_vec())).collect()
    }

    /// Notes that `message` was just put on the wire, to hear when the socket has taken it.
    #[inline(always)]
    pub(crate) fn mark(&mut self, subscription: SubscriptionNumber, message: &Message<'_>, settles: bool) {
        self.session.push_mark(
            self.wire.end(),
            Mark {
                subscription,
                id: message.id,
                weight: message.weight,
                is_pushed: message.is_pushed,
                settles,
            },
        );
    }

    pub(crate) fn is_ending(&self) -> bool {
        self.session.ending.is_some()
    }

    /// Ends the connection. The farewell leaves once all that the session did is durable.
    pub(crate) fn end(&mut self, ending: Ending) {
        if self.is_ending() {
            return;
        }
        self.submit_run();
        let leave = || Command::Leave { reason: &ending.reason, by_client: ending.by_client };
        let visited = self.session.visited.clone();
        for &shard in &visited {
            let farewell = ending.farewell.as_ref().filter(|_| Some(shard) == self.session.home);
            self.ask(shard, leave(), farewell.map(|(name, payload)| Frame { name, label: "", payload }));
        }
        self.session.leaves = visited.len();
        self.session.ending = Some(Box::new(ending));
    }

    /// Ends the connection with these last words, even if others were decided on: a goodbye must not
    /// hide a refusal that came after it.
    pub(crate) fn end_instead(&mut self, ending: Ending) {
        let Some(earlier) = &mut self.session.ending else { return self.end(ending) };
        **earlier = ending.clone();
        if let Some((name, payload)) = &ending.farewell {
            self.ask(self.home(), Command::Note(None), Some(Frame { name, label: "", payload }));
            self.session.leaves += 1;
        }
    }

    /// Ends a request's subscriptions.
    pub(crate) fn leave(&mut self) {
        for shard in std::mem::take(&mut self.session.visited) {
            self.tell(shard, Command::Leave { reason: "", by_client: false });
        }
    }

    #[inline(always)]
    fn submit(
        &mut self,
        shard: ShardIndex,
        ticket: Option<Ticket>,
        command: Command<'_>,
        reply: Option<Frame<'_>>,
    ) {
        let session = &mut *self.session;
        let leaves_traces = session.home.is_some()
            || matches!(command, Command::Subscribe { .. } | Command::Call { watch: Some(_), .. });
        if leaves_traces && !session.visited.contains(&shard) {
            session.visited.push(shard);
        }
        let Identity { tenant, tenant_name, principal, .. } = &session.identity;
        let caller = || Caller { protocol: session.protocol, remote: session.remote, call: session.call };
        let actor = session.id.map_or_else(|| Actor::Caller(caller()), Actor::Session);
        self.host
            .submit(shard, &Order { ticket, tenant: *tenant, tenant_name, principal, actor, command, reply });
    }
}
