//! Credits, roles and fields on a tag.

use serde_json::{Value, json};

use super::{BAR, TAG, error_code, new_job, start};

fn fields(status: &Value) -> Value {
    let fields = &status["result"]["fields"];
    json!([fields["booleanFields"][0]["value"], fields["integerFields"][0]["value"]])
}

#[test]
fn accrediting_activates_a_tag_and_an_upgrade_extends_it() {
    let broker = start(&[]);
    BAR.tap(&broker, TAG);
    assert_eq!(BAR.get(&broker, "/tag-info/v4").expect(200)["data"]["active"], false);
    let first = json!({
        "workerId": "6f1d2c1e-58b7-4d55-a1f0-0c9e4b7a2d33", "workerType": "manager", "firstName": "A", "lastName": "B",
        "role": "Bar", "company": "C", "managerGroupNr": 3, "normalCredits": "26.5", "disableTagPawn": true, "isUpgrade": false,
    });
    BAR.run(&broker, "accredit", first);
    let second = json!({ "externalWorkerId": "w", "workerType": "unknown", "preGiftCredits": "0.50", "isUpgrade": true });
    assert_eq!(
        BAR.run(&broker, "accredit", second)["result"],
        json!({
            "tagNr": TAG, "tagType": "Valid", "active": true, "sessionCounter": 2, "workerType": "manager",
            "normalCredits": "26.5", "preGiftCredits": "0.5", "pureGiftCredits": "0", "totalCredits": "27",
            "hasTagPawnDisabled": true, "hasActivationFeeDisabled": false, "hasTagPawnPaid": false, "hasPaidTagPawn": false,
            "worker": true, "powerworker": false, "manager": true, "master": false, "admin": false,
            "fields": { "booleanFields": [{ "key": "adult", "value": false }], "integerFields": [{ "key": "meals", "value": 0 }] },
        })
    );
}

#[test]
fn an_overwrite_resets_the_fields_and_logs_the_old_balance_as_written_off() {
    let broker = start(&[]);
    BAR.run(
        &broker,
        "accredit",
        json!({ "normalCredits": "7.25", "fields": [{ "key": "meals", "value": 3 }] }),
    );
    let status = BAR.run(&broker, "accredit", json!({ "pureGiftCredits": "1", "isUpgrade": false }));
    assert_eq!((fields(&status), BAR.balance(&broker)), (json!([false, 0]), json!("1")));
    let lines = broker.replay(&["--tenant", "fest"]);
    let movement = &lines.iter().rfind(|line| line["ledger"]["change"] == "job_completed").unwrap()["ledger"]
        ["movement"];
    assert_eq!([&movement["writtenOff"]["normal"], &movement["credited"]["pureGift"]], ["7.25", "1"]);
}

#[test]
fn all_four_generations_of_field_changes_are_understood() {
    let broker = start(&[]);
    let operation = |key, value, how| json!({ "key": key, "value": value, "operation": how });
    let typed = |key, value: Value, how| json!({ "key": key, "value": value, "type": how });
    let grouped = |boolean: bool, value: i32, how| json!({ "booleanFieldChanges": [typed("adult", boolean.into(), "Set")], "integerFieldChanges": [typed("meals", value.into(), how)] });
    for (body, expected) in [
        (
            json!({ "fields": [{ "key": "adult", "value": 1 }, { "key": "meals", "value": 5 }] }),
            json!([true, 5]),
        ),
        (
            json!({ "fields": [operation("adult", 0, "Set"), operation("meals", 4, "Increment")] }),
            json!([false, 9]),
        ),
        (json!({ "fields": [operation("meals", 2, "Decrement")] }), json!([false, 7])),
        (
            json!({ "fieldChanges": [typed("adult", "true".into(), "BooleanSet"), typed("meals", "-3".into(), "IntegerRelative")] }),
            json!([true, 4]),
        ),
        (json!({ "fieldChanges": [typed("meals", "15".into(), "IntegerAbsolute")] }), json!([true, 15])),
        (json!({ "fieldChanges": grouped(false, -5, "Relative") }), json!([false, 10])),
        (json!({ "fieldChanges": grouped(true, 1, "Absolute") }), json!([true, 1])),
    ] {
        assert_eq!(fields(&BAR.run(&broker, "accredit", body.clone())), expected, "{body}");
    }
}

#[test]
fn a_field_stays_in_its_range_and_a_held_job_moves_no_credit() {
    let broker = start(&[]);
    let change = |key, value, how| json!({ "normalCredits": "1", "fieldChanges": [{ "key": key, "value": value, "type": how }] });
    for (body, code) in [
        (change("meals", 16, "Absolute"), "BadRequest"),
        (change("meals", -16, "Relative"), "BadRequest"),
        (change("adult", 1, "Relative"), "BadRequest"),
        (change("drinks", 1, "Absolute"), "BadRequest"),
        (json!({ "normalCredits": "-1" }), "BadRequest"),
        (json!({ "workerType": "king" }), "BadRequest"),
        (json!({ "preGiftCredits": "0.125" }), "DecimalPlacesMismatch"),
    ] {
        assert_eq!(error_code(BAR.try_start(&broker, &new_job("accredit"), &body), 400), code, "{body}");
    }
    assert_eq!(BAR.run(&broker, "accredit", change("meals", 15, "Relative"))["status"], "Success");
    let held = BAR.run(&broker, "accredit", change("meals", 1, "Relative"));
    assert_eq!(
        [&held["status"], &held["statusDetails"]],
        ["Pending", "The field \"meals\" must stay between 0 and 15"]
    );
    assert_eq!(BAR.balance(&broker), "1");
}
