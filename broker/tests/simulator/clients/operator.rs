//! An operator, who asks for the state's digest under load and has messages erased.

use rand::seq::IteratorRandom;
use serde_json::json;

use super::{Client, Scene};
use crate::checker::{Erasure, Stream, Token};
use crate::link::{Link, response};
use crate::world::ADMIN_TOKEN;

#[derive(Default)]
pub struct Operator {
    erasing: Option<Token>,
}

impl Client for Operator {
    fn open(&mut self, scene: &mut Scene) -> Link {
        Link::http(&mut scene.world)
    }

    fn act(&mut self, link: &mut Link, scene: &mut Scene) {
        if link.is_waiting {
            return;
        }
        if self.erasing.is_none() && !scene.is_draining && scene.chance(0.004) {
            // A second sending could still be on its way, and would bring the body back.
            let fit = scene.checker.all().filter(|(token, facts)| {
                matches!(token.0, Stream::Queue(_) | Stream::ToDevice)
                    && facts.id.is_some()
                    && facts.sends == 1
            });
            self.erasing = fit.map(|(token, _)| token).choose(&mut scene.world.random);
        }
        let admin = format!("Bearer {ADMIN_TOKEN}");
        if let Some(facts) = self.erasing.map(|token| scene.checker.facts(token)) {
            facts.erasure = Erasure::Asked;
            link.request(&admin, "POST /admin/v1/erase", &json!({ "ids": [facts.id], "reason": "asked" }));
        } else if scene.chance(0.01) {
            link.request(&admin, "GET /admin/v1/state", &json!({}));
        }
    }

    fn hear(&mut self, message: &str, _: &mut Link, scene: &mut Scene) {
        // The only copy may have left with a node. If any disk still has one, the checker finds it.
        let (200 | 404, answer) = response(message) else { return };
        match self.erasing.take() {
            Some(token) => scene.checker.facts(token).erasure = Erasure::Done,
            None => scene.live_state = Some(answer),
        }
    }
}
