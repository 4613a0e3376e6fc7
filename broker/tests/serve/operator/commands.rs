use std::process::Stdio;

use serde_json::{Value, json};

use crate::harness::{ADMIN_TOKEN, Broker, command, pluck};

/// What it printed, or its error.
fn run(broker: &Broker, words: &[&str]) -> Result<String, String> {
    let mut command = command(words);
    command.env("TILLWIRE_URL", broker.address.to_string()).env("TILLWIRE_ADMIN_TOKEN", ADMIN_TOKEN);
    let output = command.output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    if output.status.success() { Ok(text(output.stdout)) } else { Err(text(output.stderr)) }
}

fn admin(broker: &Broker, line: &str) -> Value {
    let words: Vec<&str> = ["admin"].into_iter().chain(line.split(' ')).chain(["--json"]).collect();
    serde_json::from_str(&run(broker, &words).unwrap()).unwrap_or_default()
}

#[test]
fn each_resource_is_made_changed_listed_and_deleted_and_a_change_keeps_the_other_fields() {
    let broker = Broker::start(&[]);
    for (resource, key, first, second) in [
        ("tenants", "name", r#"license={"maxDevices":2}"#, "presence=true"),
        ("keys", "name", "role=observer", "secret=another-secret"),
        ("devices", "uuid", "status=denied", "name=Van"),
        ("terminals", "configId", "terminalId=007 branchId:=4", "active=false"),
        ("restaurants", "id", "posId=p", "name=Bistro"),
        ("readers", "deviceId", "username=bar mayAccredit=true", "siteName=Beach"),
    ] {
        admin(&broker, &format!("{resource} set x {first}"));
        let mut expected = admin(&broker, &format!("{resource} get x"));
        let (name, value) = second.split_once('=').unwrap();
        expected[name] = serde_json::from_str(value).unwrap_or(value.into());
        assert_eq!(admin(&broker, &format!("{resource} set x {second}")), expected);
        assert!(pluck(&admin(&broker, &format!("{resource} list")), key).contains(&json!("x")));
        assert!(run(&broker, &["admin", resource, "list"]).unwrap().contains("\nx  "));
        admin(&broker, &format!("{resource} delete x"));
        assert!(run(&broker, &["admin", resource, "get", "x"]).unwrap_err().contains("404"));
    }
    assert!(run(&broker, &["admin", "devices", "approve", "x"]).unwrap_err().contains("no such device"));
    assert!(run(&broker, &["admin", "devices", "get", ""]).unwrap_err().contains("empty"));
    broker.admin("PUT", "/tenants/default/devices/%2e%2e", json!({ "status": "pending" })).expect(400);
    admin(&broker, "devices set a?b#c status=pending name=Van");
    let approved = admin(&broker, "devices approve a?b#c");
    assert_eq!([&approved["uuid"], &approved["name"], &approved["status"]], ["a?b#c", "Van", "approved"]);
    assert_eq!(admin(&broker, "maintenance on"), json!({ "on": true }));
    assert_eq!(admin(&broker, "state")["tenants"], 1);
}

#[test]
fn a_list_has_every_page() {
    let broker = Broker::start(&[]);
    for half in 0..2 {
        let messages: Value =
            (0..600).map(|it| json!({ "to": format!("/queue/{half} &{it}"), "body": 0 })).collect();
        broker.admin("POST", "/tenants/default/messages", messages).expect(202);
    }
    assert_eq!(pluck(&admin(&broker, "queues"), "queued"), [1; 1200]);
}

#[test]
fn what_is_sent_is_received_as_it_was_and_acked_once_it_is_printed() {
    let broker = Broker::start(&[]);
    let (tenant, file) = (broker.tenant("shop"), broker.data.with_file_name("bytes"));
    std::fs::write(&file, [0xff, 0]).unwrap();
    let as_backend = |words: &[&str]| run(&broker, &[words, &["--key", &tenant.service]].concat()).unwrap();
    for body in [&["{\"total\":\n 15000.50}"][..], &["plain \x1b[31m"], &["--file", file.to_str().unwrap()]] {
        as_backend(&[&["send", "/queue/q"], body].concat());
    }
    assert!(run(&broker, &["send", "/queue/q", "{total: 1}"]).unwrap_err().contains("--text"));
    as_backend(&["send", "/queue/other", "[draft] {total: 1}", "--text"]);
    let peeked = run(&broker, &["receive", "/queue/q", "--peek", "--tenant", "shop"]).unwrap();
    let bodies: Vec<_> = peeked.lines().map(|line| line.splitn(4, "  ").nth(3).unwrap()).collect();
    assert_eq!(bodies, [r#"{"total":  15000.50}"#, r#""plain \u001b[31m""#, r#""/wA=""#]);

    let mut unread = command(&["receive", "/queue/q", "--key", &tenant.service]);
    unread
        .args(["--url", &broker.address.to_string()])
        .stdout(std::io::pipe().unwrap().1)
        .stderr(Stdio::null());
    unread.status().unwrap();
    assert_eq!(broker.story(&tenant, &peeked[..16])["state"], "sent");
    for line in as_backend(&["receive", "/queue/q", "--max", "9", "--json"]).lines() {
        let message: Value = serde_json::from_str(line).unwrap();
        assert_eq!(broker.story(&tenant, message["id"].as_str().unwrap())["state"], "acked");
    }
    assert_eq!(broker.peek(&tenant, "/queue/q"), json!([]));
    assert!(run(&broker, &["receive", "/queue/q", "--key", "wrong"]).unwrap_err().contains("does not take"));
}

#[test]
fn the_printed_defaults_are_a_sound_file_and_a_check_makes_nothing() {
    let directory = tempfile::tempdir().unwrap();
    let output = |words: &[&str]| command(words).current_dir(&directory).output().unwrap();
    std::fs::write(directory.path().join("all.toml"), output(&["config", "defaults"]).stdout).unwrap();
    assert!(output(&["config", "check", "--config", "all.toml"]).status.success());
    let wrong = output(&["config", "check", "--set", "tls.cert=none.pem", "--set", "tls.key=none.pem"]);
    assert!(!wrong.status.success() && String::from_utf8_lossy(&wrong.stderr).contains("none.pem"));
    assert!(!output(&["config", "check", "--data", "all.toml/data"]).status.success());
    assert!(!directory.path().join("data").exists());
    let table = String::from_utf8(output(&["config", "defaults", "--markdown"]).stdout).unwrap();
    let manual = include_str!("../../../../docs/configuration.md");
    assert!(table.lines().count() > 100 && manual.contains(&table), "the manual's table is out of date");
    assert!(
        String::from_utf8(output(&["completions", "bash"]).stdout).unwrap().contains("--idempotency-key")
    );
}
