//! A new node's request to be let in.

use std::time::Duration;

use anyhow::{Context, anyhow, bail};

use super::handshake::{Answer, Manners, Wish};
use crate::cluster::{MEMBER_NAME, Token, Welcome};

const ROUNDS: usize = 5;
const ROUND_PAUSE: Duration = Duration::from_secs(1);
const PATIENCE: Duration = Duration::from_secs(10);

/// Asks each member that the token names. With the same `claim`, asking twice makes one member.
pub fn apply(token: &Token, peer: &str, claim: [u8; 32]) -> anyhow::Result<Welcome> {
    let manners =
        Manners::new(&token.credential).context("this is not a token from `broker cluster invite`")?;
    let mut failures = Vec::new();
    for round in 0..ROUNDS {
        std::thread::sleep(if round == 0 { Duration::ZERO } else { ROUND_PAUSE });
        failures.clear();
        // A member that is behind may not know the invitation yet, so one refusal is not the last word.
        let mut refusals = Vec::new();
        for address in &token.peers {
            let failure = match manners.call(
                (address, MEMBER_NAME),
                Wish::Join { peer: peer.to_owned(), claim },
                PATIENCE,
            ) {
                Ok((_, Answer::Welcome(welcome))) => return Ok(*welcome),
                Ok((_, Answer::Refused(why))) => {
                    refusals.push(why);
                    continue;
                }
                Ok((_, Answer::Later(why))) => anyhow!(why),
                Ok((_, Answer::Linked)) => anyhow!("its answer makes no sense"),
                Err(error) => error,
            };
            failures.push(format!("{address}: {failure:#}"));
        }
        if let Some(why) = refusals.first().filter(|_| failures.is_empty() || round > 0) {
            bail!("the cluster does not let this node join: {why}");
        }
    }
    bail!("no member has let this node join; are their peer ports open to it? {}", failures.join("; "))
}
