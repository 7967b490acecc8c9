//! How the limit on open files is shared out, so that no kind of connection starves the store or
//! another kind.

use rustix::process::{Resource, getrlimit};

use super::Options;

/// Kept for the store, however many clients call.
const STORE: usize = 64;
/// For each other member: two connections, and one while it is being added.
const PER_MEMBER: usize = 3;
/// For each further thread that serves.
const PER_THREAD: usize = 4;

/// The most connections of each kind.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Shares {
    pub clients: usize,
    pub http: usize,
    /// Taken beyond `clients`, so that clients cannot keep the other members out.
    pub spare: usize,
    /// Callers that may have a stream forwarded. As many more streams are shared among them.
    pub forwarded_streams: usize,
    /// Connections to the leader for unary calls. At their most they carry more calls than its queue
    /// takes, and more bytes than this member's budget, so a heavy caller meets those limits first.
    pub links: usize,
}

impl Shares {
    pub fn of(options: &Options, has_http: bool) -> Self {
        let files = getrlimit(Resource::Nofile).current.and_then(|it| usize::try_from(it).ok());
        let (files, is_member) = (files.unwrap_or(usize::MAX), options.node_id.is_some());
        let files = files.saturating_sub((options.threads - 1) * PER_THREAD);
        Self::within(files, options.max_connections, has_http, is_member)
    }

    /// All but the clients shrink together, so that they take no more than half.
    fn within(files: usize, clients: usize, has_http: bool, is_member: bool) -> Self {
        let [http, member] = [has_http, is_member].map(usize::from);
        let others = member * (crate::cluster::MAX_MEMBERS - 1);
        let free = files.saturating_sub(STORE + others * PER_MEMBER);
        let wanted = [128 * http, 64 * member, 2 * 256 * member, 64 * member];
        let total: usize = wanted.iter().sum();
        let granted = total.min((free / 2).max(free.saturating_sub(clients)));
        let [http, spare, streams, links] =
            wanted.map(|it| (it * granted / total.max(1)).max(it.min(2)));
        let spare = spare.max(2 * others);
        let clients = clients.min(free.saturating_sub(http + spare + streams + links)).max(1);
        Self { clients, http, spare, forwarded_streams: streams / 2, links }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_kind_gets_some_and_all_fit_the_limit() {
        let ample =
            Shares { clients: 16_384, http: 128, spare: 64, forwarded_streams: 256, links: 64 };
        assert_eq!(Shares::within(1 << 20, 16_384, true, true), ample);
        for files in [128, 256, 512, 1024, 4096] {
            let Shares { clients, http, spare, forwarded_streams: streams, links } =
                Shares::within(files, 16_384, true, true);
            assert!(STORE + clients + http + spare + 2 * streams + links <= files);
            assert!(
                clients >= (files - 128) * 2 / 5 && http.min(streams).min(links) >= 1,
                "{files}"
            );
        }
    }
}
