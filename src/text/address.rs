//! A client's address, in the forms that file servers print it.

use std::net::{IpAddr, Ipv6Addr, SocketAddrV4};

/// An IP address, with or without a port. An IPv6 one may have brackets and a zone.
///
/// The zone names an interface of the file server, so it says nothing about a network here.
pub fn client_address(text: &str) -> Result<IpAddr, &'static str> {
    let address = match text.strip_prefix('[') {
        Some(rest) => in_brackets(rest),
        None => ipv4(text).or_else(|| ipv6(text)),
    };
    address.ok_or("is not an IP address; write it like 192.0.2.7 or 2001:db8::7")
}

fn ipv4(text: &str) -> Option<IpAddr> {
    let address = text.parse().or_else(|_| text.parse().map(|it: SocketAddrV4| *it.ip()));
    address.ok().map(IpAddr::V4)
}

fn ipv6(text: &str) -> Option<IpAddr> {
    let is_zone = |zone: &str| {
        !zone.is_empty() && !zone.contains(|c: char| c.is_control() || "[]%/,".contains(c))
    };
    let address = match text.split_once('%') {
        Some((address, zone)) if is_zone(zone) => address,
        _ => text,
    };
    address.parse::<Ipv6Addr>().ok().map(IpAddr::V6)
}

/// `rest` is what follows the opening bracket.
fn in_brackets(rest: &str) -> Option<IpAddr> {
    let is_port = |port: &str| !port.starts_with('+') && port.parse::<u16>().is_ok();
    let (address, after) = rest.split_once(']')?;
    ipv6(address).filter(|_| after.is_empty() || after.strip_prefix(':').is_some_and(is_port))
}
