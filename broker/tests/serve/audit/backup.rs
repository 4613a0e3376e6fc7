//! `broker backup`, and starting from its copy.

use std::os::unix::fs::PermissionsExt;
use std::sync::atomic::{AtomicUsize, Ordering};

use serde_json::json;

use super::{audit, churn, files};
use crate::harness::{Broker, command, eventually, pluck};

#[test]
fn a_backup_under_load_and_retention_restores_all_that_was_confirmed_before_it() {
    let mut broker = Broker::start(&[
        "log.segment_bytes=16384",
        "retention.max_bytes=150000",
        "retention.check_seconds=0.02",
    ]);
    let (tenant, target, confirmed) =
        (broker.tenant("shop"), broker.data.with_file_name("copy"), AtomicUsize::new(0));
    let back_up = || command(&["backup", "--data"]).arg(&broker.data).arg(&target).output().unwrap();
    let owed = std::thread::scope(|scope| {
        scope.spawn(|| churn(&broker, &tenant, 150));
        scope.spawn(|| {
            for number in 0..300 {
                broker.stomp(&tenant).publish(&format!("/queue/q{}", number % 3), &number.to_string());
                confirmed.store(number + 1, Ordering::SeqCst);
            }
        });
        eventually("the log was cut", || {
            !files(&broker.data, ".kept").is_empty() && confirmed.load(Ordering::SeqCst) > 100
        });
        let (owed, output) = (confirmed.load(Ordering::SeqCst), back_up());
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        owed
    });
    assert!(String::from_utf8_lossy(&back_up().stderr).contains("is not empty"));
    assert!(
        files(&target, "").iter().all(|path| path.metadata().unwrap().permissions().mode() & 0o777 == 0o600)
    );
    audit(&target, &["verify"]).unwrap();
    audit(&target, &["replay"]).unwrap();

    broker.kill();
    std::fs::remove_dir_all(&broker.data).unwrap();
    std::fs::rename(&target, &broker.data).unwrap();
    broker.start_again();
    for queue in 0..3 {
        let found = pluck(&broker.peek(&tenant, &format!("/queue/q{queue}")), "body");
        let expected: Vec<_> = (queue..owed).step_by(3).map(|number| json!(number)).collect();
        assert!(found.starts_with(&expected), "{found:?}");
    }
}
