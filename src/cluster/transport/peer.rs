//! The other members, as this one calls them.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use futures_util::future::join_all;
use tokio::{sync::Semaphore, time::timeout};
use tonic::{Response, Status, transport::Channel};

use super::{
    connection::{Dial, PeerChannel, PeerConnection, cause},
    wire::{GetReportRequest, Report, member_service_client::MemberServiceClient},
};
use crate::cluster::{Vote, lock};

/// How long a member may take to say who it is. An election waits this long for a silent leader.
pub const REPORT_LIMIT: Duration = Duration::from_millis(250);
/// Calls without entries that may await one member at once. Each batch of reads makes one.
const MAX_EMPTY_CALLS: usize = 64;
/// A follower that has been silent this long no longer holds back the trimming of the log.
const FOLLOWER_PATIENCE: Duration = Duration::from_secs(5);

/// A follower that has not answered for this long may be paused with a renewal in its sockets.
const OUT_OF_TOUCH: Duration = Duration::from_millis(150);
/// For how long that puts lapses off. By then its clients have had time to find another member.
const LAPSE_PATIENCE: Duration = Duration::from_secs(10);

pub type Stub = MemberServiceClient<Channel>;
/// Each member's report, or why there is none.
pub type Survey = BTreeMap<u64, Result<Report, String>>;

pub struct Peer {
    pub id: u64,
    pub connection: PeerConnection,
    pub empty_calls: Semaphore,
    pub progress: Mutex<Progress>,
    is_reached: Mutex<Option<bool>>,
    contact: Mutex<Contact>,
}

/// How a follower has been answering its leader.
#[derive(Clone, Copy, Default)]
struct Contact {
    last: Option<Instant>,
    /// When it last answered again after a silence, and since when such silences have followed each
    /// other without a calm in between.
    trouble: Option<(Instant, Instant)>,
}

impl Contact {
    fn note_answer(&mut self, now: Instant) {
        if let Some(last) = self.last.replace(now).filter(|&last| now - last > OUT_OF_TOUCH) {
            self.trouble = Some((now, self.troubled_since(last).unwrap_or(last)));
        }
    }

    fn troubled_since(&self, now: Instant) -> Option<Instant> {
        self.trouble.filter(|&(back, _)| now - back < OUT_OF_TOUCH).map(|(_, since)| since)
    }

    /// Whether it is silent, or has only just come back. One that stays so does not count.
    fn may_hold_a_renewal(&self, now: Instant) -> bool {
        let Some(last) = self.last else { return false };
        let since = match now - last > OUT_OF_TOUCH {
            true => self.troubled_since(last).or(Some(last)),
            false => self.troubled_since(now),
        };
        since.is_some_and(|since| now - since < LAPSE_PATIENCE)
    }
}

/// What a follower has told this member as its leader.
#[derive(Default)]
pub struct Progress {
    /// The last index that it has, under this vote.
    acknowledged: Option<(Vote, u64, Instant)>,
    /// The last index of a snapshot that is on its way.
    pub installing: Option<u64>,
}

impl Progress {
    pub fn acknowledged(&self, vote: Vote) -> Option<u64> {
        self.acknowledged.filter(|it| it.0 == vote).map(|it| it.1)
    }

    pub fn acknowledge(&mut self, vote: Vote, index: u64) {
        if self.acknowledged.is_none_or(|it| it.0 <= vote) {
            let index = index.max(self.acknowledged(vote).unwrap_or(0));
            self.acknowledged = Some((vote, index, Instant::now()));
        }
    }

    /// The entries after this one are still wanted.
    fn reached(&self) -> Option<u64> {
        let recent = self.acknowledged.filter(|it| it.2.elapsed() < FOLLOWER_PATIENCE);
        self.installing.or(recent.map(|it| it.1))
    }
}

impl Peer {
    pub fn new(id: u64, address: String, dial: Dial) -> Self {
        Self {
            id,
            connection: PeerConnection::new(address, dial),
            empty_calls: Semaphore::new(MAX_EMPTY_CALLS),
            progress: Mutex::default(),
            is_reached: Mutex::default(),
            contact: Mutex::default(),
        }
    }

    pub async fn call<T, F: Future<Output = Result<Response<T>, Status>>>(
        &self,
        limit: Duration,
        call: impl FnOnce(Stub, PeerChannel) -> F,
    ) -> Result<T, String> {
        let open = self.connection.open()?;
        let reply = match timeout(limit, call(Stub::new(open.channel.clone()), open)).await {
            Ok(reply) => reply.map(Response::into_inner).map_err(|status| cause(&status)),
            Err(_) => Err(format!("no answer within {limit:?}")),
        };
        reply.inspect_err(|_| self.connection.failed())
    }

    pub async fn report(&self, limit: Duration) -> Result<Report, String> {
        let ask = async |mut stub: Stub, open: PeerChannel| {
            stub.get_report(open.request(GetReportRequest {})).await
        };
        match self.call(limit, ask).await? {
            report if report.node_id == self.id => Ok(report),
            other => Err(format!("the server there has node id {}", other.node_id)),
        }
    }

    /// Logs only when the member is lost or found.
    pub fn note<T>(&self, outcome: &Result<T, String>) {
        if outcome.is_ok() {
            lock(&self.contact).note_answer(Instant::now());
        }
        let was_reached = lock(&self.is_reached).replace(outcome.is_ok());
        let (member, address) = (self.id, &self.connection.address);
        match outcome {
            Ok(_) if was_reached == Some(false) => {
                tracing::info!(member, address, "replicating again")
            }
            Err(cause) if was_reached != Some(false) => {
                tracing::warn!(member, address, cause, "cannot replicate")
            }
            _ => {}
        }
    }
}

pub struct Peers {
    /// From the options. They come before the membership's, so that a member can be moved.
    pub addresses: BTreeMap<u64, String>,
    pub dial: Dial,
    known: Mutex<BTreeMap<u64, Arc<Peer>>>,
}

impl Peers {
    pub fn new(addresses: BTreeMap<u64, String>, dial: Dial) -> Self {
        Self { addresses, dial, known: Mutex::default() }
    }

    /// `address` is the membership's.
    pub fn get(&self, id: u64, address: &str) -> Arc<Peer> {
        let address = self.addresses.get(&id).map_or(address, String::as_str);
        let new = || Arc::new(Peer::new(id, address.into(), self.dial.clone()));
        lock(&self.known).entry(id).or_insert_with(new).clone()
    }

    pub fn forget(&self, is_gone: impl Fn(u64) -> bool) {
        lock(&self.known).retain(|&id, _| !is_gone(id));
    }

    /// The log has to keep what comes after this index, for a follower that is catching up.
    pub fn slowest(&self) -> Option<u64> {
        lock(&self.known).values().filter_map(|peer| lock(&peer.progress).reached()).min()
    }

    /// Whether every follower has lately had the chance to pass on the renewals that reached it.
    pub fn are_all_in_touch(&self) -> bool {
        let now = Instant::now();
        lock(&self.known).values().all(|peer| !lock(&peer.contact).may_hold_a_renewal(now))
    }

    pub async fn survey(&self, members: Vec<(u64, String)>, limit: Duration) -> Survey {
        let ask =
            async |(id, address): (u64, String)| (id, self.get(id, &address).report(limit).await);
        join_all(members.into_iter().map(ask)).await.into_iter().collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_follower_puts_lapses_off_while_silent_or_just_back_but_not_for_ever() {
        let (start, mut contact) = (Instant::now(), Contact::default());
        let at = |millis| start + Duration::from_millis(millis);
        let holds = |contact: Contact, millis| contact.may_hold_a_renewal(at(millis));
        contact.note_answer(at(0));
        assert_eq!(
            [100, 200, 9000, 10_000].map(|it| holds(contact, it)),
            [false, true, true, false]
        );
        contact.note_answer(at(3000));
        contact.note_answer(at(3100));
        assert_eq!([3100, 3200].map(|it| holds(contact, it)), [true, false]);

        // A far member is always between two answers.
        for millis in (3400..20_000).step_by(300) {
            contact.note_answer(at(millis));
        }
        assert_eq!([19_950, 20_150].map(|it| holds(contact, it)), [false, false]);
    }
}
