//! The web console's files. They hold no data, so they need no token: the page asks for it, and calls the
//! admin API.

use tillwire_protocols::http::{Problem, Response};

/// Nothing loads from elsewhere, and no text can become a script or a style.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
                      base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'";

macro_rules! files {
    ($($name:literal)*) => { &[$(($name, include_bytes!($name))),*] };
}

const FILES: &[(&str, &[u8])] = files! {
    "index.html" "console.css" "icon.svg" "main.js" "api.js" "chart.js" "dialogs.js" "dom.js" "format.js" "meter.js" "table.js"
    "pages/cashless.js" "pages/cluster.js" "pages/connections.js" "pages/devices.js" "pages/message.js" "pages/overview.js" "pages/queues.js"
    "pages/tail.js" "pages/tenants.js"
};

/// Serves `/console/` followed by `path`.
pub fn file(path: &[&str]) -> Response {
    let wanted = if path.is_empty() { "index.html".to_owned() } else { path.join("/") };
    let Some((name, bytes)) = FILES.iter().find(|(name, _)| *name == wanted) else {
        return Problem::no_route().into();
    };
    let content_type = match name.rsplit('.').next() {
        Some("html") => "text/html; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "text/javascript; charset=utf-8",
    };
    Response::bytes(200, content_type, bytes.to_vec())
        .with_header("Content-Security-Policy", POLICY)
        .with_header("Referrer-Policy", "no-referrer")
}
