//! The real binary, driven through real sockets by tungstenite and ureq.

mod admin;
mod audit;
mod backend;
mod cashless;
mod cluster;
mod crashes;
mod crowds;
mod harness;
mod hosts;
mod http;
mod isolation;
mod limits;
mod load;
mod loadgen;
mod notify;
mod operator;
mod pos;
mod process;
mod relay;
mod slow_clients;
mod stomp;
mod terminal;
mod tls;
mod websocket;

#[test]
fn every_case_from_the_field_has_its_test() {
    harness::check_rule_table("");
}
