//! The one form of RFC 3339 that an envelope may carry.

use jiff::{Timestamp, civil::DateTime, tz::Offset};

const SHAPE: &[u8; 30] = b"0000-00-00T00:00:00.000000000Z";
/// Where year, month, day, hour, minute, second and nanosecond stand in it.
const FIELDS: [std::ops::Range<usize>; 7] = [0..4, 5..7, 8..10, 11..13, 14..16, 17..19, 20..29];

pub(super) fn digits(nanos: u64) -> [u8; 30] {
    let time = Timestamp::from_nanosecond(nanos.into()).expect("a u64 ends in the year 2554");
    let t = Offset::UTC.to_datetime(time);
    let values: [i32; 7] = [
        t.year().into(),
        t.month().into(),
        t.day().into(),
        t.hour().into(),
        t.minute().into(),
        t.second().into(),
        t.subsec_nanosecond(),
    ];
    let mut text = *SHAPE;
    for (field, mut value) in FIELDS.into_iter().zip(values) {
        for digit in text[field].iter_mut().rev() {
            *digit += (value % 10) as u8;
            value /= 10;
        }
    }
    text
}

pub(crate) fn format_timestamp(nanos: u64) -> String {
    String::from_utf8_lossy(&digits(nanos)).into_owned()
}

pub(crate) fn parse(text: &str) -> Option<u64> {
    let text: &[u8; 30] = text.as_bytes().try_into().ok()?;
    let fits = |(byte, shape): (&u8, &u8)| match shape {
        b'0' => byte.is_ascii_digit(),
        _ => byte == shape,
    };
    if !text.iter().zip(SHAPE).all(fits) {
        return None;
    }
    let [year, month, day, hour, minute, second, nanos] = FIELDS
        .map(|field| text[field].iter().fold(0, |sum, digit| sum * 10 + i32::from(digit - b'0')));
    let [month, day, hour, minute, second] = [month, day, hour, minute, second].map(|n| n as i8);
    let time = DateTime::new(year as i16, month, day, hour, minute, second, nanos).ok()?;
    Offset::UTC.to_timestamp(time).ok()?.as_nanosecond().try_into().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_ends_of_a_u64_come_back() {
        for nanos in [0, 1_797_811_200_123_456_789, u64::MAX] {
            assert_eq!(parse(&format_timestamp(nanos)), Some(nanos));
        }
    }

    #[test]
    fn other_forms_are_refused() {
        for text in [
            "2026-12-21T00:00:00Z",
            "2026-12-21t00:00:00.123456789Z",
            "2026-02-30T00:00:00.123456789Z",
            "2026-12-31T23:59:60.123456789Z",
            "1969-12-31T23:59:59.999999999Z",
            "2554-07-21T23:34:33.709551616Z",
            "9999-12-31T23:59:59.999999999Z",
        ] {
            assert_eq!(parse(text), None, "{text}");
        }
    }
}
