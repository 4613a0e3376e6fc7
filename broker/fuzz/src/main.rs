//! libFuzzer's entry. `run` builds and starts it.
#![no_main]

use std::path::PathBuf;
use std::sync::LazyLock;

use tillwire_fuzz::{TARGETS, Target};

static TARGET: LazyLock<&Target> = LazyLock::new(|| {
    let name = std::env::var("FUZZ_TARGET").unwrap_or_default();
    TARGETS.iter().find(|target| target.name == name).expect("FUZZ_TARGET names a target")
});

libfuzzer_sys::fuzz_target!(init: write_seeds_if_asked(), |input: &[u8]| (TARGET.run)(input));

fn write_seeds_if_asked() {
    let Some(corpus) = std::env::var_os("FUZZ_SEEDS_TO").map(PathBuf::from) else { return };
    for target in TARGETS {
        std::fs::create_dir_all(corpus.join(target.name)).expect("the corpus can be made");
        for (number, seed) in (target.seeds)().into_iter().enumerate() {
            std::fs::write(corpus.join(format!("{}/seed-{number}", target.name)), seed)
                .expect("it can be written");
        }
    }
    std::process::exit(0);
}
