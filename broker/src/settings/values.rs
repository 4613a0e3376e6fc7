//! Reads a setting's value from its text. An error says what was expected.

use std::net::{SocketAddr, ToSocketAddrs};
use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

type Parsed<T> = Result<T, String>;

const MAX_SECONDS: f64 = 366.0 * 86_400.0;

pub fn whole<T: TryFrom<u64>>(text: &str, range: RangeInclusive<u64>) -> Parsed<T> {
    let number = text.trim().parse().ok().filter(|number| range.contains(number));
    number
        .and_then(|number| T::try_from(number).ok())
        .ok_or_else(|| format!("a whole number from {} to {}", range.start(), range.end()))
}

pub fn seconds(text: &str) -> Parsed<Duration> {
    seconds_from(text, 0.01, MAX_SECONDS)
}

pub fn long_seconds(text: &str) -> Parsed<Duration> {
    seconds_from(text, 0.01, 100.0 * MAX_SECONDS)
}

pub fn seconds_or_zero(text: &str) -> Parsed<Duration> {
    seconds_from(text, 0.0, MAX_SECONDS)
}

/// A token's times have no fractions.
pub fn whole_seconds(text: &str) -> Parsed<Duration> {
    whole(text, 1..=MAX_SECONDS as u64).map(Duration::from_secs)
}

pub fn destination(text: &str) -> Parsed<String> {
    let is_valid = text.strip_prefix("/app/").is_some_and(|name| !name.is_empty() && !name.ends_with('/'))
        && text.bytes().all(|byte| byte.is_ascii_graphic());
    if is_valid { Ok(text.to_owned()) } else { Err("a destination such as /app/check-in".to_owned()) }
}

/// `*`, `none` or a list with commas.
pub fn origins(text: &str) -> Parsed<Vec<String>> {
    let origins: Vec<&str> = text
        .split(',')
        .map(|origin| origin.trim().trim_end_matches('/'))
        .filter(|it| !matches!(*it, "" | "none"))
        .collect();
    let is_origin = |text: &&str| {
        *text == "*"
            || text
                .split_once("://")
                .is_some_and(|(_, host)| !host.is_empty() && !host.contains(['/', '*', ' ']))
    };
    origins
        .iter()
        .all(is_origin)
        .then(|| origins.into_iter().map(str::to_owned).collect())
        .ok_or_else(|| "`*`, `none` or origins such as https://app.example, with commas".to_owned())
}

pub fn switch(text: &str) -> Parsed<bool> {
    match text.trim().to_lowercase().as_str() {
        "true" | "1" => Ok(true),
        "false" | "0" => Ok(false),
        _ => Err("true or false".to_owned()),
    }
}

pub fn one_of<T, const N: usize>(text: &str, choices: [(&str, T); N]) -> Parsed<T> {
    let words = choices.each_ref().map(|(word, _)| format!("`{word}`")).join(" or ");
    choices.into_iter().find(|(word, _)| *word == text.trim()).map(|(_, choice)| choice).ok_or(words)
}

pub fn token(text: &str) -> Parsed<String> {
    let is_fit = text.trim().len() >= 16 && text.trim().bytes().all(|byte| byte.is_ascii_graphic());
    if is_fit {
        Ok(text.trim().to_owned())
    } else {
        Err("16 or more ASCII characters without spaces".to_owned())
    }
}

pub fn path(text: &str) -> Parsed<PathBuf> {
    if text.is_empty() || text.contains('\0') { Err("a path".to_owned()) } else { Ok(text.into()) }
}

/// `off`, or a list with commas. Of a name's addresses, one of IPv4 comes first: that is where clients of
/// `localhost` mostly look.
pub fn addresses(text: &str) -> Parsed<Vec<SocketAddr>> {
    let resolve = |one: &str| one.trim().to_socket_addrs().ok()?.min_by_key(SocketAddr::is_ipv6);
    let found = if text.trim() == "off" { Some(Vec::new()) } else { text.split(',').map(resolve).collect() };
    found.ok_or_else(|| "`off` or addresses with ports, such as 127.0.0.1:9880, with commas".to_owned())
}

pub fn address(text: &str) -> Parsed<SocketAddr> {
    let found = addresses(text).ok().filter(|all| all.len() == 1).map(|all| all[0]);
    found.ok_or_else(|| "an address with a port, such as 0.0.0.0:9881".to_owned())
}

/// A name stays one, and is looked up for each connection.
pub fn peer_address(text: &str) -> Parsed<String> {
    let is_name = |host: &str| {
        (1..=253).contains(&host.len())
            && host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte))
    };
    let is_fit = match text.trim().parse::<SocketAddr>() {
        Ok(address) => !address.ip().is_unspecified(),
        Err(_) => text
            .trim()
            .split_once(':')
            .is_some_and(|(host, port)| is_name(host) && port.parse::<u16>().is_ok()),
    };
    let expected = "a host and a port that other machines can reach, such as 10.0.0.1:9881";
    if is_fit { Ok(text.trim().to_owned()) } else { Err(expected.to_owned()) }
}

pub fn election_seconds(text: &str) -> Parsed<Duration> {
    seconds_from(text, 0.02, 60.0)
}

pub fn block_size(text: &str) -> Parsed<usize> {
    whole(text, 512..=65_536)
        .ok()
        .filter(|size: &usize| size.is_power_of_two())
        .ok_or_else(|| "a power of two from 512 to 65536".to_owned())
}

/// Gives `None` for `word`.
pub fn or_word<T>(word: &str, text: &str, parse: impl Fn(&str) -> Parsed<T>) -> Parsed<Option<T>> {
    if text.trim() == word {
        Ok(None)
    } else {
        parse(text).map(Some).map_err(|expected| format!("`{word}` or {expected}"))
    }
}

fn seconds_from(text: &str, min: f64, max: f64) -> Parsed<Duration> {
    let number = text.trim().parse().ok().filter(|number| (min..=max).contains(number));
    number
        .and_then(|it| Duration::try_from_secs_f64(it).ok())
        .ok_or_else(|| format!("a number of seconds from {min} to {max}"))
}
