//! Messages that a change in the registry owes to a mailbox on another shard.
//!
//! The registry's record is the debt. Each shard logs up to which of those records it has paid, in the
//! batch that pays, and catches up at its next start if a crash came in between.

use tillwire_protocols::model::{Address, Class, Client, Registry, Tenant, Timestamp};
use tillwire_protocols::terminal::config;

use crate::keyring::Keyring;
use crate::shard::{Owed, Shard};

/// Pays what these terminals are owed on `shard`: a CONFIG_UPDATE for each key that has changed.
pub fn pay<'a>(
    shard: &mut Shard,
    (shard_count, keyring): (u16, &Keyring),
    terminals: impl Iterator<Item = (&'a Tenant, &'a str)>,
    now: Timestamp,
) {
    let (since, mut owed) = (shard.state().paid_through, Vec::new());
    let mut through = since;
    for (tenant, config_id) in terminals {
        let address = Client::Terminal.mailbox(config_id);
        let is_here = Address { text: &address, class: Class::Mailbox(Client::Terminal) }
            .shard(tenant.id, shard_count)
            == shard.index();
        let Some(terminal) =
            tenant.terminals.get(config_id).filter(|it| is_here && it.changes.values().any(|&at| at > since))
        else {
            continue;
        };
        let config = keyring.unseal(&terminal.profile.sealed_config).unwrap_or_default();
        owed.push(Owed { tenant, address, bodies: config::updates(terminal, &config, since) });
        through = through.max(terminal.version);
    }
    if !owed.is_empty() {
        shard.pay(&owed, through, now);
    }
}

pub fn all_terminals(registry: &Registry) -> impl Iterator<Item = (&Tenant, &str)> {
    registry
        .tenants()
        .flat_map(|tenant| tenant.terminals.keys().map(move |config_id| (tenant, config_id.as_str())))
}
