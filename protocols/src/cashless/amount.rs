//! Amounts of credits, in exact decimals.

use rust_decimal::Decimal;
use serde_json::value::RawValue;

use super::error::Error;
use crate::json;

pub(super) const MAX_PLACES: u32 = 8;
/// With these two bounds and a cart's own, no sum or product comes near the 28 digits of a `Decimal`,
/// where it would round.
const MAX_WHOLE_DIGITS: usize = 12;

pub(super) enum Flaw {
    NoAmount,
    TooManyPlaces,
}

/// Reads digits with an optional point, as a string or a number. Zeros at the end are no places.
pub(super) fn parse(value: &RawValue, places: u32) -> Result<Decimal, Flaw> {
    let text = json::scalar(value).ok_or(Flaw::NoAmount)?;
    let (whole, fraction) = text.trim().split_once('.').unwrap_or((text.trim(), "0"));
    let are_digits = |part: &str| !part.is_empty() && part.bytes().all(|byte| byte.is_ascii_digit());
    if !are_digits(whole) || !are_digits(fraction) || whole.len() > MAX_WHOLE_DIGITS {
        return Err(Flaw::NoAmount);
    }
    let fraction = fraction.trim_end_matches('0');
    if fraction.len() > places as usize {
        return Err(Flaw::TooManyPlaces);
    }
    let digits = format!("{whole}{fraction}").parse().map_err(|_| Flaw::NoAmount)?;
    Ok(Decimal::from_i128_with_scale(digits, fraction.len() as u32))
}

/// Reads a request's field. One that is no amount gets the error `code`.
pub(super) fn read(
    value: &RawValue,
    places: u32,
    (field, code): (&str, &'static str),
) -> Result<Decimal, Error> {
    parse(value, places).map_err(|flaw| match flaw {
        Flaw::NoAmount => {
            Error::new(code, format!("{field} must be an amount such as \"2.5\", not negative"))
        }
        Flaw::TooManyPlaces => {
            Error::new("DecimalPlacesMismatch", format!("{field} has more than {places} decimal places"))
        }
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_plain_decimals_are_amounts() {
        let read = |text: &str| {
            parse(json::value(text.as_bytes()).unwrap(), 2).ok().map(|amount| amount.to_string())
        };
        for (text, amount) in [
            ("\"2.10\"", "2.1"),
            ("0.10", "0.1"),
            ("\"8\"", "8"),
            ("\"007.000000\"", "7"),
            ("\"999999999999.99\"", "999999999999.99"),
        ] {
            assert_eq!(read(text).as_deref(), Some(amount));
        }
        for wrong in [
            "\"-1\"",
            "\"+1\"",
            "\"2,5\"",
            "1e2",
            "\"1_0\"",
            "\".5\"",
            "\"5.\"",
            "\"\"",
            "\"0.001\"",
            "\"1000000000000\"",
            "null",
            "\"NaN\"",
        ] {
            assert_eq!(read(wrong), None, "{wrong}");
        }
    }
}
