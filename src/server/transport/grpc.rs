//! The headers and trailers of a call, as gRPC's document on HTTP/2 has them.

use std::{fmt::Display, sync::LazyLock, time::Duration};

use bytes::Bytes;
use http::{
    HeaderMap, HeaderName, HeaderValue, Method, Response, StatusCode, header, request::Parts,
};
use tokio::time::Instant;
use tonic::Status;

use super::Content;
use crate::{
    proto::ErrorReason,
    server::messages::{fields::excerpt, status::refuse},
};

pub static TIMEOUT_KEY: HeaderName = HeaderName::from_static("grpc-timeout");
pub static ENCODING_KEY: HeaderName = HeaderName::from_static("grpc-encoding");
const ACCEPT_ENCODING_KEY: HeaderName = HeaderName::from_static("grpc-accept-encoding");
const CONTENT_TYPE: &str = "application/grpc";
const MAX_TIMEOUT_DIGITS: usize = 8;
/// Any later deadline is none.
const MAX_TIMEOUT: Duration = Duration::from_secs(365 * 24 * 3600);

/// The limit on one message, compressed or not.
pub const MAX_MESSAGE_BYTES: usize = 4 << 20;
pub const PREFIX_BYTES: usize = 5;
pub const MAX_FRAMED_BYTES: usize = PREFIX_BYTES + MAX_MESSAGE_BYTES;

/// The compression of a request's messages, for those whose flag says that they are compressed.
#[derive(Clone, Copy, PartialEq)]
pub enum Encoding {
    Identity,
    Gzip,
}

pub fn malformed(why: impl Display) -> Status {
    refuse(ErrorReason::MalformedRequest, format!("the request cannot be decoded: {why}"))
}

pub fn decode<M: prost::Message + Default>(bytes: Bytes) -> Result<M, Status> {
    M::decode(bytes).map_err(malformed)
}

/// Like `get`. A call has so few headers that looking at each is quicker than hashing the name.
pub fn find<'a>(headers: &'a HeaderMap, name: &HeaderName) -> Option<&'a HeaderValue> {
    headers.keys().find(|&it| it == name).and_then(|name| headers.get(name))
}

fn text(value: &HeaderValue) -> &str {
    value.to_str().unwrap_or("\u{fffd}")
}

/// Refuses what is not a gRPC call, with an HTTP status that tells other kinds of client so too.
pub fn check_head(head: &Parts) -> Result<(), (StatusCode, Status)> {
    let refusal = |code, message| Err((code, refuse(ErrorReason::MalformedRequest, message)));
    let given = head.headers.get(header::CONTENT_TYPE);
    if head.method == Method::POST && given.is_some_and(|it| it == CONTENT_TYPE) {
        return Ok(());
    }
    let given = given.map_or("", text);
    let kind = given.split(';').next().unwrap_or_default().trim();
    if head.method != Method::POST {
        let message =
            format!("the method is {}; gRPC calls use POST", excerpt(head.method.as_str()));
        refusal(StatusCode::METHOD_NOT_ALLOWED, message)
    } else if [CONTENT_TYPE, "application/grpc+proto"]
        .iter()
        .any(|it| kind.eq_ignore_ascii_case(it))
    {
        Ok(())
    } else {
        let message = format!("the content-type is {}; use {CONTENT_TYPE}", excerpt(given));
        refusal(StatusCode::UNSUPPORTED_MEDIA_TYPE, message)
    }
}

pub fn encoding(headers: &HeaderMap) -> Result<Encoding, Status> {
    match find(headers, &ENCODING_KEY).map(text) {
        None | Some("identity") => Ok(Encoding::Identity),
        Some("gzip") => Ok(Encoding::Gzip),
        Some(other) => {
            let message = format!("compression by {} is not known here; use gzip", excerpt(other));
            Err(refuse(ErrorReason::NotImplemented, message))
        }
    }
}

/// Counted from now, since the header does not say when it was sent.
pub fn deadline(headers: &HeaderMap) -> Result<Option<Instant>, Status> {
    let Some(given) = find(headers, &TIMEOUT_KEY).map(text) else { return Ok(None) };
    let timeout = parse_timeout(given).ok_or_else(|| {
        malformed(format!("{TIMEOUT_KEY} is {}, not up to 8 digits and a unit", excerpt(given)))
    })?;
    Ok((timeout <= MAX_TIMEOUT).then(|| Instant::now() + timeout))
}

fn parse_timeout(text: &str) -> Option<Duration> {
    let (digits, unit) = text.split_at_checked(text.len().checked_sub(1)?)?;
    let unit = match unit {
        "H" => Duration::from_secs(3600),
        "M" => Duration::from_secs(60),
        "S" => Duration::from_secs(1),
        "m" => Duration::from_millis(1),
        "u" => Duration::from_micros(1),
        "n" => Duration::from_nanos(1),
        _ => return None,
    };
    let is_plain =
        digits.len() <= MAX_TIMEOUT_DIGITS && digits.bytes().all(|it| it.is_ascii_digit());
    Some(unit * digits.parse().ok().filter(|_| is_plain)?)
}

/// The `grpc-timeout` that passes a deadline on, rounded up.
pub fn timeout_value(deadline: Instant) -> HeaderValue {
    let left = deadline.saturating_duration_since(Instant::now());
    let text = match left.as_millis() + 1 {
        millis @ ..100_000_000 => format!("{millis}m"),
        _ => format!("{}S", left.as_secs() + 1),
    };
    HeaderValue::try_from(text).expect("digits and a letter")
}

pub fn reply(content: Content) -> Response<Content> {
    static HEADERS: LazyLock<HeaderMap> = LazyLock::new(|| {
        HeaderMap::from_iter([(header::CONTENT_TYPE, HeaderValue::from_static(CONTENT_TYPE))])
    });
    let mut reply = Response::new(content);
    *reply.headers_mut() = HEADERS.clone();
    reply
}

/// Adds what the reply to a request with these headers must have.
pub fn complete(reply: &mut Response<Content>, code: StatusCode, given: &HeaderMap) {
    *reply.status_mut() = code;
    let headers = reply.headers_mut();
    if find(given, &ENCODING_KEY).is_some() {
        headers.insert(ACCEPT_ENCODING_KEY, HeaderValue::from_static("gzip,identity"));
    }
    if code == StatusCode::METHOD_NOT_ALLOWED {
        headers.insert(header::ALLOW, HeaderValue::from_static("POST"));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_timeout_is_digits_and_a_unit() {
        let millis = |text| parse_timeout(text).map(|it| it.as_millis());
        let valid = ["1H", "2M", "3S", "4m", "5000u", "99999999n", "0S"].map(millis);
        assert_eq!(valid, [3_600_000, 120_000, 3000, 4, 5, 99, 0].map(Some));
        assert_eq!(["", "S", "1", "+1S", "1s", "1.5S", "1é", "100000000n"].map(millis), [None; 8]);
    }
}
