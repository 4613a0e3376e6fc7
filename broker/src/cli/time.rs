//! Times as people type them.

use jiff::civil::DateTime;
use jiff::tz::TimeZone;
use jiff::{Span, Zoned};
use tillwire_protocols::model::Timestamp;

use crate::runtime::wall_clock;

pub fn time(text: &str) -> Result<Timestamp, &'static str> {
    let moment = parse(text.trim(), &wall_clock().to_jiff().to_zoned(TimeZone::UTC));
    let moment = moment
        .ok_or("expected a date, a time such as 2031-01-31T12:00:00Z, or how long ago, such as 15m or 2d")?;
    Ok(Timestamp(moment.as_microsecond().try_into().unwrap_or(0)))
}

fn parse(text: &str, now: &Zoned) -> Option<jiff::Timestamp> {
    let zoned = match text {
        "now" => Ok(now.clone()),
        "today" => now.start_of_day(),
        "yesterday" => now.yesterday().and_then(|day| day.start_of_day()),
        _ => match (text.parse(), text.parse::<DateTime>()) {
            (Ok(moment), _) => return Some(moment),
            (_, Ok(civil)) => civil.to_zoned(TimeZone::UTC),
            _ => text.parse::<Span>().and_then(|span| now.checked_sub(span.abs())),
        },
    };
    zoned.ok().map(|zoned| zoned.timestamp())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dates_moments_and_spans_are_understood() {
        let now = "2031-03-01T12:00:00Z".parse::<jiff::Timestamp>().unwrap().to_zoned(TimeZone::UTC);
        for (text, meant) in [
            ("2031-01-31", "2031-01-31T00:00:00Z"),
            ("2031-01-31 10:30", "2031-01-31T10:30:00Z"),
            ("2031-01-31T10:30:00.5+01:00", "2031-01-31T09:30:00.5Z"),
            ("15m", "2031-03-01T11:45:00Z"),
            ("-1h30m", "2031-03-01T10:30:00Z"),
            ("2 days ago", "2031-02-27T12:00:00Z"),
            ("yesterday", "2031-02-28T00:00:00Z"),
        ] {
            assert_eq!(parse(text, &now).unwrap().to_string(), meant, "{text}");
        }
        assert_eq!(["", "15", "2031-02-30", "soon"].map(|text| parse(text, &now)), [None; 4]);
    }
}
