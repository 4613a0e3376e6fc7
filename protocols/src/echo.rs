//! A WebSocket echo on the real frame code, for conformance suites. It stores nothing.

use crate::context::Context;
use crate::dialect::Dialect;
use crate::http::{Request, Step};
use crate::model::Tick;
use crate::session::Ending;
use crate::websocket::{CloseCode, Handshake, Opcode};

pub fn upgrade(request: &Request<'_>) -> Step {
    Handshake::check(request, &[]).map_or_else(Step::Respond, |handshake| Step::upgrade(handshake, Echo))
}

struct Echo;

impl Dialect for Echo {
    fn name(&self) -> &'static str {
        "echo"
    }

    fn handle_message(&mut self, cx: &mut Context<'_>, opcode: Opcode, bytes: &[u8]) {
        cx.wire.send(opcode, bytes);
    }

    fn handle_timeout(&mut self, cx: &mut Context<'_>) {
        cx.end(Ending::by_client(CloseCode::NORMAL, "idle"));
    }

    fn deadline(&self, cx: &Context<'_>) -> Tick {
        cx.session.heard_at + cx.host.limits().http_idle_timeout
    }
}
