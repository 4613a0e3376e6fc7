//! Credentials, the catalogue, and carts that are checked against it.

use serde_json::json;

use super::{BAR, CARD, Stand, TAG, cart, catalogue, error_code, festival, merged, new_job, start};

#[test]
fn the_credentials_pick_the_reader_and_a_tills_password_fakes_no_tap() {
    let broker = start(&[]);
    let gate = Stand { id: "GATE", ..BAR };
    gate.set(&broker, json!({ "siteName": "North" }));
    let config = gate.get(&broker, "/config/v4").expect(200)["data"].take();
    assert_eq!(
        config,
        merged(
            catalogue()["config"].take(),
            json!({ "deviceId": "GATE", "siteName": "North", "unitName": "" })
        )
    );
    assert_eq!(BAR.get(&broker, "/config/v4").expect(200)["data"]["deviceId"], "BAR1");

    let tap = json!({ "tagNr": TAG });
    for refused in [
        Stand { id: "NONE", ..BAR }.get(&broker, "/config/v4"),
        broker.call_as("Basic YXBpOnRlc3Q=", "GET", "/api/config/v4", ""),
        broker.call(&BAR.key(), "GET", "/api/config/v4", ""),
        broker.call(&BAR.password(), "PUT", "/api/reader/v4/tag", &tap),
        BAR.call(&broker, "PUT", "/reader/v4/tag", &tap),
    ] {
        assert_eq!((refused.status, &*refused.text), (401, ""));
    }
    assert!(!broker.log_contains("SECRET"));
    assert!(!broker.admin("GET", "/tenants/fest/readers", "").text.contains("SECRET"));
}

#[test]
fn the_menu_products_fields_and_images_are_served_after_a_crash() {
    let mut broker = start(&[]);
    let (image, script) = ("GIF89a-pixels", "<svg onload='alert(1)'/>");
    for (id, bytes) in [("soda", image), ("script", script)] {
        broker.admin("PUT", &format!("/tenants/fest/cashless/images/{id}"), bytes).expect(200);
    }
    broker.crash_and_restart();
    for (path, part) in [("/menu/v4", "menu"), ("/product/v4", "products"), ("/field/v4", "fields")] {
        assert_eq!(BAR.get(&broker, path).expect(200), json!({ "data": catalogue()[part] }));
    }
    let answer = BAR.get(&broker, "/image/v4/soda");
    assert_eq!((&*answer.content_type, &*answer.text), ("image/gif", image));
    assert_eq!(BAR.get(&broker, "/image/v4/script").content_type, "application/octet-stream");
    broker.admin("DELETE", "/tenants/fest/cashless/images/soda", "").expect(204);
    assert_eq!(error_code(BAR.get(&broker, "/image/v4/soda"), 404), "ResourceNotFound");
}

#[test]
fn a_catalogue_that_cannot_price_a_cart_is_refused() {
    let broker = start(&[]);
    let priced = |price: &str| json!({ "productKey": "a", "priceInCredits": price });
    for (changes, word) in [
        (json!({ "config": {} }), "decimalPlacesCredits"),
        (json!({ "products": [priced("1.001")] }), "priceInCredits"),
        (json!({ "products": [priced("-1")] }), "priceInCredits"),
        (json!({ "products": [priced("1"), priced("2")] }), "another price"),
        (
            json!({ "fields": { "integerFields": [{ "key": "a", "minValue": 1, "maxValue": 0 }] } }),
            "minValue",
        ),
        (json!({ "product": [] }), "product"),
    ] {
        let problem = broker.admin("PUT", "/tenants/fest/cashless", merged(catalogue(), changes)).expect(400);
        assert!(problem["detail"].as_str().unwrap().contains(word), "{problem}");
    }
    assert_eq!(broker.admin("GET", "/tenants/fest/cashless", "").expect(200), catalogue());
}

#[test]
fn a_cart_is_checked_against_prices_places_and_payment_types() {
    let broker = start(&[]);
    let soda = json!({ "count": 3, "productKey": "soda", "variantKey": "large", "singlePrice": "3.3" });
    let with = |changes| json!({ "paymentType": CARD, "cartItems": [soda, merged(soda.clone(), changes)] });
    let job = new_job("purchase");
    for (body, code) in [
        (merged(cart("1"), json!({ "paymentType": "nothing" })), "PaymentTypeNotFound"),
        (merged(cart("1"), json!({ "paymentType": "cash" })), "PaymentTypeNotAllowed"),
        (merged(cart("1"), json!({ "cartItems": [] })), "CartInvalid"),
        (with(json!({ "count": 0 })), "CartInvalid"),
        (with(json!({ "count": -1 })), "CartInvalid"),
        (with(json!({ "count": 1.5 })), "CartInvalid"),
        (with(json!({ "productKey": "beer" })), "CartInvalid"),
        (with(json!({ "variantKey": "huge" })), "CartInvalid"),
        (with(json!({ "productKey": "label", "variantKey": "" })), "CartInvalid"),
        (cart("-1"), "CartInvalid"),
        (cart(&"9".repeat(40)), "CartInvalid"),
        (with(json!({ "singlePrice": "3.29" })), "PriceMismatch"),
        (with(json!({ "variantKey": "" })), "PriceMismatch"),
        (cart("0.001"), "DecimalPlacesMismatch"),
        (json!([]), "BadRequest"),
    ] {
        assert_eq!(error_code(BAR.try_start(&broker, &job, &body), 400), code, "{body}");
    }
    BAR.get(&broker, &format!("{job}/status")).expect(404);

    BAR.run(&broker, "accredit", json!({ "normalCredits": "20" }));
    let paid = BAR.run(&broker, "purchase", with(json!({ "variantKey": "", "singlePrice": "2.10" })));
    assert_eq!(paid["result"]["totalCredits"], "3.8");
}

#[test]
fn each_other_error_has_its_code_and_status() {
    let broker = start(&[]);
    let job = BAR.start(&broker, "purchase", cart("1"));
    assert_eq!(error_code(BAR.try_start(&broker, &job, cart("2")), 409), "ResourceAlreadyExists");
    assert_eq!(error_code(BAR.try_start(&broker, "/purchase/v4/17", cart("1")), 400), "BadRequest");
    assert_eq!(error_code(BAR.get(&broker, "/menu/v3"), 404), "ResourceNotFound");
    assert_eq!(error_code(BAR.get(&broker, &format!("{job}/async")), 405), "MethodNotAllowed");
    assert_eq!(BAR.call(&broker, "HEAD", &format!("{job}/cancel"), "").status, 405);
    assert_eq!(BAR.status(&broker, &job)["status"], "Pending");

    assert_eq!(error_code(BAR.get(&broker, "/tag-info/v4"), 404), "NoTagPresent");
    BAR.report(&broker, json!({ "tagNr": TAG, "valid": false }));
    assert_eq!(error_code(BAR.get(&broker, "/tag-info/v4"), 400), "TagInvalid");
    broker.call(&BAR.key(), "DELETE", "/api/reader/v4/tag", "").expect(204);
    assert_eq!(error_code(BAR.get(&broker, "/tag-info/v4"), 404), "NoTagPresent");

    BAR.set(&broker, json!({ "active": false }));
    assert_eq!(error_code(BAR.get(&broker, "/menu/v4"), 503), "ApiNotActive");
}

#[test]
fn no_other_reader_reaches_a_job_and_no_other_tenant_a_balance() {
    let broker = start(&["shards=1"]);
    let (gate, stranger) = (Stand { id: "GATE", ..BAR }, Stand { tenant: "other", ..BAR });
    festival(&broker, "other");
    BAR.run(&broker, "accredit", json!({ "normalCredits": "5" }));
    let job = BAR.start(&broker, "purchase", cart("1"));
    for (stand, balance) in [(gate, "5"), (stranger, "0")] {
        stand.set(&broker, json!({}));
        for call in ["status", "cancel"] {
            assert_eq!(error_code(stand.get(&broker, &format!("{job}/{call}")), 404), "ResourceNotFound");
        }
        stand.tap(&broker, TAG);
        assert_eq!(stand.balance(&broker), balance);
    }
    stranger.try_start(&broker, &job, cart("1")).expect(200);
    assert_eq!(BAR.status(&broker, &job)["status"], "Pending");
}
