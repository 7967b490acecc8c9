//! When the certificates that a server has loaded run out.

use std::{
    path::PathBuf,
    time::{Duration, SystemTime},
};

use crate::{
    server::Options,
    text::{Error, pem},
};

/// A warning begins this long before the end, or in the last quarter of a shorter life.
const NOTICE_SECONDS: i64 = 14 * 24 * 3600;

/// Of the certificates in one file, the one that ends first. The times are Unix's.
#[derive(Clone)]
pub struct Validity {
    pub option: &'static str,
    file: PathBuf,
    pub start: i64,
    pub end: i64,
}

pub fn read(options: &Options) -> Result<Vec<Validity>, Error> {
    let files = [
        ("tls-cert", &options.tls_cert),
        ("tls-client-ca", &options.tls_client_ca),
        ("peer-tls-ca", &options.peer_tls_ca),
    ];
    let mut all = Vec::new();
    for (option, file) in files.into_iter().filter_map(|(option, it)| Some((option, it.clone()?))) {
        let validity = |der: &[u8]| {
            let validity = x509_parser::parse_x509_certificate(der).ok()?.1.validity().clone();
            Some((validity.not_after.timestamp(), validity.not_before.timestamp()))
        };
        let first = pem::certificates(&file)?.content.iter().filter_map(|it| validity(it)).min();
        all.extend(first.map(|(end, start)| Validity { option, file, start, end }));
    }
    Ok(all)
}

impl Validity {
    fn is_due(&self, now: i64) -> bool {
        self.end - now < NOTICE_SECONDS.min((self.end - self.start) / 4).max(1)
    }

    pub fn warn_if_due(&self) {
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs().cast_signed();
        if self.is_due(now) {
            let end = SystemTime::UNIX_EPOCH + Duration::from_secs(self.end.max(0).cast_unsigned());
            let (file, end) = (&self.file, humantime::format_rfc3339_seconds(end));
            let state = if self.end <= now { "has expired" } else { "is about to expire" };
            tracing::warn!(?file, %end, "a certificate {state}; replace it, and send SIGHUP");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_warning_is_due_two_weeks_before_the_end_or_in_the_last_quarter() {
        const HOUR: i64 = 3600;
        let first_hour = |life| {
            let validity =
                Validity { option: "", file: PathBuf::new(), start: 0, end: life * HOUR };
            (0..).find(|hour| validity.is_due(hour * HOUR)).unwrap()
        };
        assert_eq!([365 * 24, 24, 0].map(first_hour), [351 * 24 + 1, 19, 0]);
    }
}
