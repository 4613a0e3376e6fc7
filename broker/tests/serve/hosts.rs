//! Hosts that withhold something: io_uring, locked memory, or room on the disk. And a core that panics.

use std::io::{BufRead, BufReader};
use std::net::TcpStream;
use std::process::{Command, ExitCode, Stdio};

use seccompiler::{BpfProgram, SeccompAction, SeccompFilter};
use serde_json::json;

use crate::harness::{Broker, command, eventually, pluck};

#[track_caller]
fn assert_serves_on_epoll(broker: &Broker, reason: &str) {
    let (errors, expected) =
        (broker.errors(), if cfg!(feature = "io-uring") { reason } else { "built without" });
    assert!(errors.contains("using epoll, because") && errors.contains(expected), "{errors}");
    assert!(broker.greeting.contains("runtime: epoll"));
    let tenant = broker.tenant("shop");
    broker.stomp(&tenant).publish("/queue/q", "1");
    assert_eq!(pluck(&broker.receive(&tenant, "/queue/q"), "body"), [1]);
}

/// The filter is that of Docker's default profile. It holds for one thread, and the children of that.
#[test]
fn where_io_uring_is_denied_the_broker_starts_on_epoll_and_says_why() {
    let confined = || {
        let calls = [libc::SYS_io_uring_setup, libc::SYS_io_uring_enter, libc::SYS_io_uring_register];
        let (rules, denial) =
            (calls.map(|call| (call, Vec::new())), SeccompAction::Errno(libc::EPERM as u32));
        let machine = std::env::consts::ARCH.try_into().unwrap();
        let filter = SeccompFilter::new(rules.into(), SeccompAction::Allow, denial, machine).unwrap();
        seccompiler::apply_filter(&BpfProgram::try_from(filter).unwrap()).unwrap();
        let broker = Broker::start_under("exec 2>errors; exec", &["runtime=auto"]);
        assert_serves_on_epoll(&broker, "io_uring is denied");
        let insisting = command(&["serve", "--set", "runtime=io_uring", "--data"]).arg(&broker.data).output();
        assert!(String::from_utf8_lossy(&insisting.unwrap().stderr).contains("`auto` would use epoll"));
    };
    std::thread::spawn(confined).join().unwrap();
}

#[test]
fn with_too_little_locked_memory_the_broker_starts_on_epoll_and_says_why() {
    assert_serves_on_epoll(
        &Broker::start_under("ulimit -l 16; exec 2>errors; exec", &["runtime=auto"]),
        "ulimit -l",
    );
}

/// The disk is a small tmpfs in a mount namespace of the broker's own.
#[test]
#[ignore = "needs `unshare --map-root-user --mount`"]
fn on_a_disk_that_fills_nothing_false_is_confirmed_and_service_resumes_with_room() {
    let mount = r#"mkdir data; exec unshare --map-root-user --mount sh -c 'mount -t tmpfs -o size=8m none data && exec "$0" "$@" 2>errors'"#;
    let broker =
        Broker::start_under(mount, &["shards=1", "log.segment_bytes=65536", "log.reserve_bytes=2000000"]);
    let inside = format!("/proc/{}/root{}", broker.child.id(), broker.data.display());
    let (tenant, filler) = (broker.tenant("shop"), format!("{inside}/filler"));
    let send =
        || broker.post(&tenant.service, "/messages", json!({ "to": "/queue/q", "body": "x".repeat(2000) }));
    let mut confirmed = vec![send().expect(202)["id"].take()];

    std::fs::write(&filler, vec![0; 6_500_000]).unwrap();
    eventually("a message was refused", || {
        let mut answer = send();
        confirmed.extend((answer.status == 202).then(|| answer.json["id"].take()));
        answer.status == 507 && answer.text.contains("log.reserve_bytes")
    });
    assert_eq!(pluck(&broker.receive(&tenant, "/queue/q"), "id"), confirmed);
    assert_eq!(broker.judge(&tenant, "ack", &[confirmed[0].as_str().unwrap()]), 1);

    std::fs::remove_file(&filler).unwrap();
    eventually("there was room", || send().status == 202);
    let mut stomp = broker.stomp(&tenant);
    // The broker looks at the disk only now and then, so this may come before or after it has noticed.
    std::fs::write(&filler, vec![0; 9_000_000]).unwrap_err();
    (0..500).for_each(|_| {
        stomp.send(&format!("BEGIN\ntransaction:{0}\n\n\0ABORT\ntransaction:{0}", "t".repeat(200)), "")
    });
    stomp.send("DISCONNECT\nreceipt:end", "");
    eventually("the log waited", || broker.errors().contains("the log waits until it can grow"));
    stomp.socket.inner.get_ref().set_nonblocking(true).unwrap();
    assert!(stomp.socket.inner.read().is_err(), "there is no receipt without room");
    stomp.socket.inner.get_ref().set_nonblocking(false).unwrap();
    std::fs::remove_file(&filler).unwrap();
    stomp.expect("RECEIPT");
    assert!(command(&["log", "verify", "--data", &inside]).output().unwrap().status.success());
}

/// The child is this test again, as a broker whose diagnostics panic when a core has something to say.
#[test]
fn a_panic_on_one_core_stops_the_whole_process_with_a_clear_message() {
    const CHILD: &str = "IS_THE_PANICKING_BROKER";
    if std::env::var_os(CHILD).is_some() {
        let trap = || -> std::io::Sink {
            let is_on_core = std::thread::current().name().is_some_and(|name| name.starts_with("core-"));
            assert!(!is_on_core, "a planted fault");
            std::io::sink()
        };
        tracing_subscriber::fmt().with_writer(trap).init();
        let arguments = "broker serve --listen 127.0.0.1:0 --cores 2 --set max_connections=1";
        let code = tillwire_broker::cli::run(arguments.split(' ').map(Into::into));
        std::process::exit(i32::from(code != ExitCode::SUCCESS));
    }
    let (directory, name) =
        (tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap(), std::thread::current());
    let mut child = Command::new(std::env::current_exe().unwrap());
    child.args(["--exact", name.name().unwrap(), "--nocapture"]).env(CHILD, "1").current_dir(&directory);
    let mut child = child.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(child.stdout.take().unwrap()).lines().map(Result::unwrap);
    let address =
        lines.find_map(|line| Some(line.split_once("listening on http://")?.1.split(' ').next()?.to_owned()));
    let _crowd = [(); 2].map(|()| TcpStream::connect(address.as_ref().unwrap()));
    let output = child.wait_with_output().unwrap();
    let errors = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(1));
    assert!(
        errors.contains("a planted fault") && errors.contains("panicked, so the whole broker stops"),
        "{errors}"
    );
}
