//! A client's mailbox, and the shard that has it and the client's session.

use crate::context::Context;
use crate::model::{Address, Class, Client, Frame, Scope, Seat, ShardIndex};

pub struct Mailbox {
    pub text: String,
    pub shard: ShardIndex,
    client: Client,
}

impl Mailbox {
    /// The mailbox of the caller itself.
    pub fn own(cx: &Context<'_>, client: Client) -> Self {
        Self::of(cx, client, &cx.identity().principal)
    }

    pub fn of(cx: &Context<'_>, client: Client, owner: &str) -> Self {
        let text = client.mailbox(owner);
        Self { shard: cx.shard_of(Address { text: &text, class: Class::Mailbox(client) }), text, client }
    }

    pub fn address(&self) -> Address<'_> {
        Address { text: &self.text, class: Class::Mailbox(self.client) }
    }

    pub(crate) fn scope(&self) -> Scope<'_> {
        Scope::Only(&self.text)
    }

    /// Asks for a session as this mailbox's one connection.
    pub(crate) fn take_seat(&self, cx: &mut Context<'_>, reply: Option<Frame<'_>>) {
        let announce = cx.tenant().is_some_and(|tenant| tenant.profile.presence);
        cx.connect(self.shard, Some(Seat { mailbox: &self.text, announce }), reply);
    }
}
