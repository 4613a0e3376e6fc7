//! Fuzz targets: each takes any bytes, and panics only on a fault of the broker's.
//!
//! The network's parsers are reached as a client reaches them, through a whole core.

mod connections;
mod documents;
mod recovery;
mod rig;
mod seeds;

pub struct Target {
    pub name: &'static str,
    pub run: fn(&[u8]),
    /// Inputs that get far, for the fuzzer to start from.
    pub seeds: fn() -> Vec<Vec<u8>>,
}

macro_rules! targets {
    ($($module:ident::$name:ident),*) => {
        &[$(Target { name: stringify!($name), run: $module::$name, seeds: seeds::$name }),*]
    };
}

pub const TARGETS: &[Target] = targets![
    connections::http,
    connections::rest,
    connections::websocket,
    connections::stomp,
    connections::sockjs,
    connections::terminal,
    connections::relay,
    connections::pos,
    connections::notify,
    connections::tokens,
    documents::json,
    documents::settings,
    recovery::recovery
];

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{Rng, SeedableRng};

    use super::*;

    /// The targets hold the assertions.
    #[test]
    fn every_target_takes_its_seeds_and_a_few_changes_of_them() {
        let random = &mut StdRng::seed_from_u64(1);
        for target in TARGETS {
            for mut input in (target.seeds)() {
                for _ in 0..4 {
                    println!("{}: {}", target.name, input.escape_ascii());
                    (target.run)(&input);
                    let index = random.random_range(0..input.len());
                    input[index] = random.random();
                }
            }
        }
    }
}
