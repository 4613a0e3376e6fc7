//! What the rig is set up with, and each target's first inputs.

use crate::connections::{CLAIMS, request};

type Seeds = Vec<Vec<u8>>;

pub const PROVISIONS: &[&str] = &[
    r#"admin PUT /admin/v1/tenants/shop {"jwtSecret":"the secret that the fuzzed site signs with","presence":true}"#,
    r#"admin PUT /admin/v1/tenants/shop/keys/backend {"role":"service","secret":"service"}"#,
    r#"admin PUT /admin/v1/tenants/shop/keys/devices {"role":"device","secret":"device"}"#,
    r#"admin PUT /admin/v1/tenants/shop/devices/d {"status":"approved","name":"n","userEmails":["a@example.com"]}"#,
    r#"admin PUT /admin/v1/tenants/shop/terminals/1 {"terminalId":"T","branchId":"b","accessId":"access","clientId":"client","clientSecret":"terminal","config":{"a":1}}"#,
    r#"admin PUT /admin/v1/tenants/shop/restaurants/r {"posId":"pos","apiKey":"till"}"#,
    r#"admin PUT /admin/v1/tenants/shop/readers/R {"username":"bar","password":"bar","readerKey":"reader","mayAccredit":true}"#,
    r#"admin PUT /admin/v1/tenants/shop/cashless {"config":{"decimalPlacesCredits":2,"paymentTypes":[{"id":"c","type":"Cashless"}]},"products":[{"productKey":"soda","priceInCredits":"3.2"}],"fields":{"booleanFields":[{"key":"b"}],"integerFields":[{"key":"i","minValue":0,"maxValue":9}]}}"#,
    r#"service POST /api/v1/messages [{"to":"/queue/q","body":1},{"to":"/queue/device/d","body":[1]},{"to":"/queue/terminal/1","body":{}},{"to":"/topic/notify/news","body":{}}]"#,
];

const FRAMES: &[&str] = &[
    "SUBSCRIBE\nid:0\ndestination:/queue/q\nack:client\nprefetch-count:2\n\n\0",
    "SEND\ndestination:/queue/q\nreceipt:r\nidempotency-key:k\nexpiration:500\nx:a\\cb\ncontent-length:2\n\n{}\0",
    "BEGIN\ntransaction:t\n\n\0SEND\ndestination:/topic/a.b\ntransaction:t\n\nx\0",
    "SUBSCRIBE\nid:1\ndestination:/topic/a.*.#\n\n\0NACK\nid:0000000000000260\nrequeue:false\n\n\0",
    "ACK\nid:0010000000000260\ntransaction:t\n\n\0COMMIT\ntransaction:t\nreceipt:c\n\n\0",
    "SUBSCRIBE\nid:2\ndestination:/queue/dead\nack:client-individual\n\n\0UNSUBSCRIBE\nid:0\n\n\0",
    "DISCONNECT\nreceipt:d\n\n\0",
];

const CALLS: &[&[&str]] = &[
    &[
        r#"service POST /api/v1/messages {"to":"/queue/q","body":"eA==","encoding":"base64","idempotencyKey":"k","ttlSeconds":1}"#,
        r#"service POST /api/v1/receive {"from":"/queue/q","max":2,"waitSeconds":1,"leaseSeconds":1}"#,
        r#"service POST /api/v1/nack {"ids":["0000000000000260"]}"#,
        r#"service POST /api/v1/requeue {"ids":["0000000000000260"]}"#,
        r#"service GET /api/v1/peek?from=/queue/dead&max=3"#,
        r#"service GET /api/v1/messages/0010000000000260"#,
        r#"service POST /api/v1/purge {"from":"/queue/q"}"#,
    ],
    &[
        r#"service POST /api/v1/push {"device_uuid":"d","message_uuid":"m","data":[1]}"#,
        r#"device:d POST /api/v1/device/upload {"documents":[{"type":"order","document_guid":"g","data":{}}]}"#,
        r#"service GET /api/v1/pull?limit=5&ack=auto"#,
        r#"service POST /api/v1/pull/ack {"fetch_token":"0000000000000001","message_ids":["1"],"document_guids":["g"]}"#,
        r#"device:d GET /api/v1/device/pull?limit=1"#,
        r#"device:e GET /api/v1/device/status"#,
        r#"device:d POST /api/v1/device/ack {"message_ids":["0000000000000260"]}"#,
    ],
    &[
        r#"=client:terminal POST /api/v1/oauth/token"#,
        r#"service POST /api/v1/terminal/ws-token {"configId":1}"#,
        r#"service GET /api/v1/terminal/info?configId=1"#,
        r#"service POST /api/v1/terminal/requestTerminal {"configId":"1","type":"PRINT","payload":{"a":1}}"#,
        r#"service POST /api/v1/terminal/requestStatus {"handle":"h"}"#,
        r#"service POST /api/v1/pos/r/call {"method":"m","args":[],"uuid":"u","timeoutSeconds":1,"retry":true}"#,
        r#"service POST /api/v1/pos/r/reply {"uuid":"u","result":1}"#,
        r#"service GET /api/v1/pos/r/calls/u"#,
    ],
    &[
        r#"service POST /v1/notifications {"channel":"news","payload":{},"userId":"ann","idempotencyKey":"k"}"#,
        r#"service GET /v1/notifications?since=2020-01-01T00:00:00%2B01:00&channel=news&limit=1&cursor=0000000000000260"#,
        r#"service POST /v1/auth/token {"userId":"ann"}"#,
        r#" POST /v1/auth/refresh {"refreshToken":"x"}"#,
        r#" POST /websocket/0/s/xhr"#,
        r#" POST /websocket/0/s/xhr_send ["CONNECT\nlogin:shop\npasscode:service\n\n\u0000"]"#,
        r#" POST /websocket/0/s/xhr_streaming"#,
    ],
    &[
        r#"=bar:bar POST /api/events/v4 {"url":"http://127.0.0.1:1/"}"#,
        r#"=bar:bar POST /api/accredit/v4/00000000-0000-4000-8000-000000000001/async {"workerType":"guest","normalCredits":"20.5","preGiftCredits":1,"isUpgrade":true,"fieldChanges":[{"key":"i","value":3}]}"#,
        r#"reader PUT /api/reader/v4/tag {"tagNr":"04AA","valid":true,"tapId":1}"#,
        r#"=bar:bar POST /api/purchase/v4/00000000-0000-4000-8000-000000000002/async {"paymentType":"c","requiredChip":"04AA","cartItems":[{"productKey":"soda","count":2,"singlePrice":"3.2"}]}"#,
        r#"=bar:bar GET /api/purchase/v4/00000000-0000-4000-8000-000000000002/status"#,
        r#"=bar:bar GET /api/tag-info/v4"#,
        r#"reader DELETE /api/reader/v4/tag"#,
    ],
    &[
        r#"admin PUT /admin/v1/tenants/shop {"license":{"status":"active","expiresOn":"2031-01-01","maxDevices":1},"issuer":"i","jwksUrl":"http://127.0.0.1:1/"}"#,
        r#"admin POST /admin/v1/erase {"ids":["0010000000000260"],"reason":"r"}"#,
        r#"admin GET /admin/v1/connections?tenant=shop&limit=1&cursor=x"#,
        r#"admin GET /admin/v1/state"#,
        r#"admin GET /admin/v1/tail?cursor=512-2.512-3&limit=5&kinds=sent,acked&tenant=shop&prefix=/q"#,
        r#"admin GET /admin/v1/messages/0010000000000260"#,
        r#"admin GET /admin/v1/tenants/shop/queues?limit=1&prefix=/queue&cursor=/"#,
        r#"admin GET /admin/v1/tenants/shop/cashless/jobs?status=pending&cursor=1.a"#,
        r#"admin GET /admin/v1/tenants/shop/cashless/tags?cursor=0"#,
        r#"admin GET /admin/v1/tenants/shop/peek?from=/queue/dead"#,
        r#"admin GET /metrics"#,
        r#"admin PUT /admin/v1/maintenance {"on":true}"#,
        r#"admin DELETE /admin/v1/tenants/shop"#,
    ],
];

fn conversation<T: AsRef<[u8]>>(messages: impl IntoIterator<Item = T>) -> Vec<u8> {
    messages.into_iter().map(|message| message.as_ref().to_vec()).collect::<Vec<_>>().join(&0xff)
}

pub fn http() -> Seeds {
    let chunked = "POST http://x/api/v1/messages?a=%41 HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer service\r\n\
                   Expect: 100-continue\r\nTransfer-Encoding: chunked\r\n\r\n\
                   11;x=y\r\n{\"to\":\"/queue/q\",\r\n9\r\n\"body\":1}\r\n0\r\nA: b\r\n\r\n\
                   OPTIONS /v1/notifications HTTP/1.0\r\nOrigin: http://a\r\nConnection: keep-alive\r\n\r\n";
    vec![chunked.into(), [request(b" HEAD /healthz"), request(CALLS[0][0].as_bytes())].concat()]
}

pub fn rest() -> Seeds {
    CALLS.iter().copied().chain(PROVISIONS.chunks(3)).map(conversation).collect()
}

pub fn websocket() -> Seeds {
    let frames =
        b"\x01\x82\0\0\0\0\xe2\x82\x89\x81\x01\x02\x03\x04p\x80\x81\0\0\0\0\xac\x88\x83\0\0\0\0\x03\xe8x";
    vec![frames.into(), [&b"\x82\xfe\x00\x80\x01\x02\x03\x04"[..], &[7; 128]].concat()]
}

pub fn stomp() -> Seeds {
    let login =
        "STOMP\r\naccept-version:1.0,1.1\r\nheart-beat:1000,1000\r\nlogin:shop\r\npasscode:service\r\n\r\n\0";
    vec![conversation(FRAMES), conversation([login].iter().chain(FRAMES))]
}

pub fn sockjs() -> Seeds {
    vec![conversation(FRAMES.chunks(2).map(|frames| serde_json::json!(frames).to_string()))]
}

pub fn terminal() -> Seeds {
    let reports = [
        ("check-in", ""),
        ("transaction", r#"{"specificTId":"1","terminalId":"T","referenceId":2,"status":"OK"}"#),
        ("settings", r#"{"settings":{"secret":"access"}}"#),
        ("command-result", r#"{"requestId":"h","requestType":"PRINT","status":"OK","result":{}}"#),
        ("register/a.b.c", ""),
    ];
    vec![conversation(
        reports.map(|(to, body)| format!("SEND\ndestination:/app/{to}\nreceipt:r\n\n{body}\0")),
    )]
}

pub fn relay() -> Seeds {
    let messages = [
        ("data", r#"{"data_type":"order","data":{"document_guid":"g"},"app_parameters":{}}"#),
        ("upload_order", r#"{"order":{},"content":[],"document_guid":"g"}"#),
        ("data", r#"{"data_type":"settings","user_email":"A@example.com","options":{"pin":1}}"#),
        ("sync_settings", r#"{"user_email":"a@example.com"}"#),
        ("ping", r#"{"app_parameters":{"password":"p"}}"#),
        ("ack", r#"{"status":"received"}"#),
        ("error", r#"{"error":"e"}"#),
    ];
    let envelope = |(kind, payload)| {
        format!(r#"{{"type":"{kind}","message_id":"0000000000000260","payload":{payload}}}"#)
    };
    vec![conversation(messages.map(envelope))]
}

pub fn pos() -> Seeds {
    vec![conversation([
        r#"{"type":"method-call-request","uuid":"a","method":"whoAmI","args":[]}"#,
        r#"{"type":"method-call-request","uuid":"b","method":"m","args":[1],"apiKey":"till"}"#,
        r#"{"type":"method-call-request","uuid":"b","method":"m","args":[1]}"#,
        r#"{"type":"method-call-request","uuid":null,"method":"noop"}"#,
        r#"{"type":"method-call-response","uuid":"c","result":1,"error":{"code":"E"}}"#,
    ])]
}

pub fn notify() -> Seeds {
    let frames = ["subscribe", "subscribe", "unsubscribe", "pong", "auth"];
    vec![conversation(frames.map(|kind| format!(r#"{{"type":"{kind}","channel":"news"}}"#)))]
}

pub fn tokens() -> Seeds {
    let coordinate = "A".repeat(43);
    let keys = serde_json::json!({ "keys": [
        { "kty": "EC", "crv": "P-256", "kid": "e", "use": "sig", "x": coordinate, "y": coordinate },
        { "kty": "RSA", "alg": "RS256", "kid": "r", "n": "w".repeat(342), "e": "AQAB" },
    ] });
    let claims = r#"{"tenantId":"shop","sub":7,"exp":1900000030.5,"nbf":1,"iss":"i","aud":["a"]}"#;
    [("HS256", CLAIMS), ("ES256", claims), ("RS256", claims)]
        .map(|(algorithm, claims)| {
            conversation([&format!(r#"{{"alg":"{algorithm}","kid":"e"}}"#), claims, &keys.to_string()])
        })
        .into()
}

pub fn json() -> Seeds {
    vec![br#"{"apiKey":"secret","a":[[{"b":"\"[\\"}],1.5e3,null],"secret":"\u0073ecret"}"#.into()]
}

pub fn settings() -> Seeds {
    let file = "cores = 2\r\ncors.origins = [\"https://a.example\"]\n[log]\nblock_bytes = 512\n[retention]\nmax_age_seconds = 1.5\n";
    [file, "TILLWIRE_RUNTIME=epoll\nterminal.destination.settings=/app/x", "2031-01-31T12:00+01:00", "1y 15m"]
        .map(Vec::from)
        .into()
}

pub fn recovery() -> Seeds {
    // The last two flip a bit in a replica's last batch, and in the reserved space after it.
    let others = [vec![0], vec![1], vec![0, 0, 0x6c, 0x64, 0x6c, 1], vec![0, 0, 0xf8, 0xf8, 0xf4, 1]];
    (0..8).map(|action| vec![action, action, 4 + action, 2, 130, 1]).chain(others).collect()
}
