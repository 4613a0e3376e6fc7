//! Starting, configuring and stopping the broker.

use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use serde_json::json;
use tillwire_broker::settings::Settings;

use crate::harness::{ADMIN_TOKEN, Broker, command, eventually, pluck};

#[track_caller]
fn error_of(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    String::from_utf8(output.stderr).unwrap()
}

/// It runs the printed `curl` lines as their requests.
#[test]
fn the_first_start_prints_steps_that_work_and_later_starts_print_no_key() {
    let mut broker = Broker::start(&[]);
    let variable = |name: &str| {
        broker.greeting.lines().find_map(|line| line.trim().strip_prefix(name)?.strip_prefix('=')).unwrap()
    };
    let steps = broker
        .greeting
        .replace("$SERVICE_KEY", variable("SERVICE_KEY"))
        .replace("$DEVICE_KEY", variable("DEVICE_KEY"));
    let steps = steps.replace("$TILLWIRE_ADMIN_TOKEN", ADMIN_TOKEN);
    let run = |line: &str| {
        let between =
            |start: &str, end: char| line.split_once(start).map(|(_, rest)| rest.split(end).next().unwrap());
        let method = between("-X ", ' ').unwrap_or(if line.contains(" -d ") { "POST" } else { "GET" });
        broker
            .call(
                between("Bearer ", '"').unwrap(),
                method,
                between("$URL", ' ').unwrap(),
                between("-d '", '\'').unwrap_or(""),
            )
            .text
    };
    let answers: Vec<_> = steps.lines().filter(|line| line.trim().starts_with("curl ")).map(run).collect();
    assert!(answers[1].contains(r#"{"hello": "world"}"#) && answers[4].contains("15000.50"), "{answers:?}");
    for path in ["keys/master.key", "log/manifest"]
        .map(|path| broker.data.join(path))
        .into_iter()
        .chain(broker.segments())
    {
        assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    }

    broker.admin("DELETE", "/tenants/default", "").expect(204);
    broker.crash_and_restart();
    assert_eq!(broker.greeting.lines().count(), 1);
    broker.admin("GET", "/tenants/default", "").expect(404);
}

#[test]
fn a_second_broker_gets_neither_the_directory_nor_the_port() {
    let broker = Broker::start(&[]);
    let error = error_of(command(&["serve", "--listen", "127.0.0.1:0", "--data"]).arg(&broker.data));
    assert!(error.contains("in use by another broker"), "{error}");
    let error = error_of(
        command(&["serve", "--listen", &broker.address.to_string(), "--data"])
            .arg(broker.data.with_extension("2")),
    );
    assert!(error.contains("cannot listen on"), "{error}");
    broker.call("", "GET", "/healthz", "").expect(200);
}

#[test]
fn a_killed_broker_starts_again_on_its_port_at_once() {
    let mut broker = Broker::start(&[]);
    let address = broker.address;
    broker.settings.push(format!("listen={address}"));
    for _ in 0..15 {
        broker.crash_and_restart();
        assert_eq!((broker.address, broker.call("", "GET", "/readyz", "").status), (address, 200));
    }
}

#[test]
fn a_shutdown_says_goodbye_and_loses_nothing() {
    let mut broker = Broker::start(&["linger_seconds=0.1"]);
    let tenant = broker.fleet();
    let (mut device, mut stomp, _idle) = (broker.device(&tenant, "d"), broker.stomp(&tenant), broker.tcp());
    let id = broker.push(&tenant, "d", "[1]");
    device.expect("data");
    std::thread::scope(|scope| {
        let poll = scope.spawn(|| broker.receive(&tenant, "/queue/idle"));
        eventually("the poll waited", || !broker.replay(&["--address", "/queue/idle"]).is_empty());
        broker.ask_to_stop();
        assert_eq!(poll.join().unwrap(), json!([]));
    });
    assert_eq!((device.socket.close_code(), stomp.error().as_str()), (1001, "the broker is shutting down"));
    assert!(broker.child.wait().unwrap().success());
    assert!(
        broker.segments().iter().all(|path| path.metadata().unwrap().len() < 1_000_000),
        "reserved space is given back"
    );

    broker.start_again();
    assert_eq!(pluck(&broker.story(&tenant, &id)["history"], "reason")[2], "disconnected");
    assert!(!broker.has_logged("disconnected", "the broker stopped unexpectedly"));
}

#[test]
fn a_wrong_setting_is_named_before_anything_is_made() {
    let directory = tempfile::tempdir().unwrap();
    let (data, file) = (directory.path().join("data"), directory.path().join("broker.toml"));
    let serve = || {
        let mut serve = command(&["serve", "--listen", "127.0.0.1:0", "--data"]);
        serve.arg(&data);
        serve
    };
    assert!(
        error_of(serve().args(["--set", "log.segment_byte=1"]))
            .contains("the nearest is `log.segment_bytes`")
    );
    assert!(
        error_of(serve().args(["--cores", "0"])).contains("`cores` must be `auto` or a whole number from 1")
    );
    assert!(error_of(serve().env("WS_MAX_MESSAGE_SIZE", "big")).contains("WS_MAX_MESSAGE_SIZE"));
    assert!(error_of(serve().env("TILLWIRE_LISTN", "x")).contains("the nearest is TILLWIRE_LISTEN"));
    std::fs::write(&file, "echo = true").unwrap();
    assert!(
        error_of(serve().arg("--config").arg(&file))
            .contains("broker.toml: there is no setting \"echo\"; the nearest is `debug.echo`")
    );
    assert!(!data.exists());
}

#[test]
fn the_environment_overrides_the_file() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(
        &file,
        "\u{feff}ws_max_message_size = 1_000\r\nqueue.prefetch = 7\r\n[log]\r\nsegment_bytes = 0x2000\r\n",
    )
    .unwrap();
    let mut settings = Settings::standard();
    settings.read_file(file.path()).unwrap();
    let variables =
        [("ws_max_message_size", "2000"), ("TILLWIRE_DEBUG_ECHO", "true"), ("TILLWIRE_PORT", "tcp://link")];
    settings
        .read_environment(variables.into_iter().map(|(name, value)| (name.into(), value.into())))
        .unwrap();
    let Settings { limits, segment_bytes, .. } = settings;
    assert_eq!(
        (limits.max_message_bytes, limits.prefetch, limits.echo, segment_bytes),
        (2000, 7, true, 8192)
    );
}

#[test]
fn a_file_saved_on_windows_works_or_its_fault_is_named() {
    let (file, text) = (tempfile::NamedTempFile::new().unwrap(), "# Größe\r\n[queue]\r\nprefetch = 7\r\n");
    let read = |bytes: &[u8]| {
        let mut settings = Settings::standard();
        std::fs::write(&file, bytes).unwrap();
        settings
            .read_file(file.path())
            .map(|()| settings.limits.prefetch)
            .map_err(|error| format!("{error:#}"))
    };
    for text in [text, &format!("\u{feff}{text}")] {
        let wide = |unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect::<Vec<_>>();
        for bytes in [text.into(), wide(u16::to_le_bytes), wide(u16::to_be_bytes)] {
            assert_eq!(read(&bytes), Ok(7));
        }
    }
    assert!(read(b"# Gr\xf6\xdfe\r\n").unwrap_err().contains("save it as UTF-8"));
    assert!(read(br#"data = "C:\Users\till""#).unwrap_err().contains("line 1"));
}
