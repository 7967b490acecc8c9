//! The addresses that a client was given, and which of them leads.
//!
//! It never calls any other address, so its credentials go only where its user has sent them.

use std::{
    sync::{
        Arc, Mutex,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use futures_util::{StreamExt, future::OptionFuture, stream::FuturesUnordered};
use tokio::{
    runtime,
    sync::Notify,
    time::{Instant, sleep, timeout_at},
};
use tonic::Request;

use super::link::Link;
use crate::{
    client::{Error, Options, Result, lock},
    proto::GetClusterRequest,
};

const MAX_BACKENDS: usize = 16;
/// After this long with no answer, a client that knows several members asks them who leads. It
/// asks later if they are slow, and ever less often, or a busy cluster would drown in the asking.
pub const SUSPICION: Duration = Duration::from_millis(150);
/// A search waits this long for any member to answer.
const FIRST_ANSWER_LIMIT: Duration = Duration::from_secs(8);
/// The others then have this long, or twice what that one took. It doubles while those that answer know
/// no leader, since a near member that is cut off would hide the far ones for good.
const MIN_ANSWER_LIMIT: Duration = Duration::from_millis(250);
/// A search's result is reused for this long, however many calls want one.
const SEARCH_LIFE: Duration = Duration::from_millis(10);
/// While a slow member is awaited, the others are asked to tell of another leader. Release 0.1 answers
/// at once instead, and is asked this often, or less often as the search goes on.
const ASK_AGAIN_EVERY: Duration = Duration::from_millis(50);
/// For this long, a slow answer says how busy the members are.
const SLOWNESS_LIFE: Duration = Duration::from_secs(10);
const MAX_SLOWNESS: Duration = Duration::from_secs(2);
/// How often to search while calls succeed through a follower.
const LOOK_AGAIN_EVERY: Duration = Duration::from_secs(1);

/// The server at one address.
#[derive(Debug)]
pub struct Backend {
    pub number: usize,
    pub address: String,
    /// The address as it was given. Its scheme has a say in whether TLS is used.
    written: String,
    link: Mutex<Arc<Link>>,
}

impl Backend {
    /// The link for new calls.
    pub fn link(&self) -> Arc<Link> {
        lock(&self.link).clone()
    }

    /// Puts a spare in the place of the link that it was made from, unless that has been replaced.
    pub fn promote(&self, spare: Arc<Link>, from: &Arc<Link>) {
        let mut link = lock(&self.link);
        if Arc::ptr_eq(&link, from) && !Arc::ptr_eq(&spare, from) {
            *link = spare;
            from.supersede();
        }
    }
}

#[derive(Debug)]
pub struct Backends {
    all: Vec<Backend>,
    /// What the links were made from.
    options: Mutex<Options>,
    current: AtomicUsize,
    moved: Notify,
    search: tokio::sync::Mutex<Option<Search>>,
    looked: Mutex<Option<Instant>>,
    /// When the last slow answer came, and how long it took.
    slow_answer: Mutex<Option<(Instant, Duration)>>,
}

/// How the last search for the leader ended.
#[derive(Clone, Copy, Debug)]
struct Search {
    ended: Instant,
    /// Whether any member answered, or may only have been too slow to.
    is_hopeful: bool,
    /// Whether it kept to a silent member, which may only have been busy.
    has_stayed: bool,
    next_answer_limit: Duration,
}

/// A member that has answered. The fields are in the order of their weight, so the greatest is the
/// one to call.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Candidate {
    leads: bool,
    knows_leader: bool,
    is_current: bool,
    number: usize,
}

/// What the members have said in one search.
#[derive(Default)]
struct Heard {
    best: Option<Candidate>,
    /// `None` if the one in use has neither answered nor failed.
    is_current_up: Option<bool>,
    is_any_slow: bool,
}

impl Backends {
    pub fn new(addresses: &str, options: &Options, runtime: &runtime::Handle) -> Result<Self> {
        if addresses.split(',').count() > MAX_BACKENDS {
            return Err(Error::invalid(format!(
                "there are over {MAX_BACKENDS} addresses; give one for each member"
            )));
        }
        let backend = |(number, written): (usize, &str)| {
            let written = written.trim();
            let (endpoint, address) = options.endpoint(written)?;
            let link = Mutex::new(Link::new(endpoint, options.authorization()?, runtime));
            Ok(Backend { number, address: address.into(), written: written.into(), link })
        };
        let all = addresses.split(',').enumerate().map(backend).collect::<Result<_>>()?;
        Ok(Self {
            all,
            options: Mutex::new(options.clone()),
            current: AtomicUsize::new(0),
            moved: Notify::new(),
            search: Default::default(),
            looked: Mutex::default(),
            slow_answer: Mutex::default(),
        })
    }

    /// Gives every backend a new link with the changed options, or none if they are not valid for
    /// all. Calls in flight finish on the old links.
    pub fn reconfigure(
        &self,
        change: impl FnOnce(&mut Options),
        runtime: &runtime::Handle,
    ) -> Result<()> {
        let mut options = lock(&self.options);
        let mut changed = options.clone();
        change(&mut changed);
        let link = |backend: &Backend| {
            Ok(Link::new(changed.endpoint(&backend.written)?.0, changed.authorization()?, runtime))
        };
        let links: Vec<_> = self.all.iter().map(link).collect::<Result<_>>()?;
        for (backend, link) in self.all.iter().zip(links) {
            *lock(&backend.link) = link;
        }
        *options = changed;
        Ok(())
    }

    pub fn are_several(&self) -> bool {
        self.all.len() > 1
    }

    pub fn current(&self) -> &Backend {
        &self.all[self.current.load(Relaxed)]
    }

    pub async fn until_moved_from(&self, backend: &Backend) {
        loop {
            let moved = self.moved.notified();
            if self.current().number != backend.number {
                return;
            }
            moved.await;
        }
    }

    /// Whether a forwarded reply should start a search. It says yes once in `LOOK_AGAIN_EVERY`.
    pub fn may_look_again(&self) -> bool {
        let mut looked = lock(&self.looked);
        let is_due =
            self.are_several() && looked.is_none_or(|last| last.elapsed() >= LOOK_AGAIN_EVERY);
        if is_due {
            *looked = Some(Instant::now());
        }
        is_due
    }

    pub fn note_answer(&self, took: Duration) {
        if took >= SUSPICION {
            *lock(&self.slow_answer) = Some((Instant::now(), took.min(MAX_SLOWNESS)));
        }
    }

    /// How long a slow answer has lately taken, if any has.
    pub fn slowness(&self) -> Duration {
        let recent = lock(&self.slow_answer).filter(|(at, _)| at.elapsed() < SLOWNESS_LIFE);
        recent.map_or(Duration::ZERO, |(_, took)| took)
    }

    /// Moves to the member that leads or, if none does, to one that can hold a call until one does.
    /// Returns whether any answered, or may only have been too slow to. With one address it does nothing.
    pub async fn find_leader(
        &self,
        request: impl Fn(&Link, GetClusterRequest) -> Request<GetClusterRequest>,
    ) -> bool {
        if !self.are_several() {
            return false;
        }
        let mut search = self.search.lock().await;
        if let Some(last) = search.filter(|last| last.ended.elapsed() < SEARCH_LIFE) {
            return last.is_hopeful;
        }
        let current = self.current().number;
        let limit = search.map_or(MIN_ANSWER_LIMIT, |last| last.next_answer_limit);
        let Heard { best, is_current_up, is_any_slow } =
            self.ask_all(current, limit, request).await;
        let leads = best.is_some_and(|it| it.leads);
        let knows_leader = best.is_some_and(|it| it.knows_leader);
        // Leaving a leader that is only busy would send it each call a second time.
        let has_stayed = !leads
            && knows_leader
            && is_current_up.is_none()
            && search.is_some_and(|it| !it.has_stayed);
        if !has_stayed {
            // All may just be slow to answer, and are then tried in turn.
            let next = (current + usize::from(is_current_up == Some(false))) % self.all.len();
            self.current.store(best.map_or(next, |it| it.number), Relaxed);
            self.moved.notify_waiters();
        }
        let is_hopeful = best.is_some() || is_any_slow;
        let next_answer_limit = match is_any_slow && !knows_leader {
            true => FIRST_ANSWER_LIMIT.min(limit * 2),
            false => MIN_ANSWER_LIMIT,
        };
        *search = Some(Search { ended: Instant::now(), is_hopeful, has_stayed, next_answer_limit });
        is_hopeful
    }

    /// Ends once one leads, all have answered or failed, or the slow ones are out of time.
    async fn ask_all(
        &self,
        current: usize,
        answer_limit: Duration,
        request: impl Fn(&Link, GetClusterRequest) -> Request<GetClusterRequest>,
    ) -> Heard {
        let ask = |number: usize, pause: Option<Duration>, known_leader_id: Option<u64>| {
            let link = self.all[number].link();
            let request = request(&link, GetClusterRequest { only_self: true, known_leader_id });
            async move {
                OptionFuture::from(pause.map(sleep)).await;
                (number, pause.is_none(), link.stub().get_cluster(request).await)
            }
        };
        let (start, mut unheard, mut heard) = (Instant::now(), self.all.len(), Heard::default());
        let mut answers: FuturesUnordered<_> = (0..unheard).map(|it| ask(it, None, None)).collect();
        let mut end = start + FIRST_ANSWER_LIMIT;
        while unheard > 0
            && let Ok(Some((number, is_first, answer))) = timeout_at(end, answers.next()).await
        {
            let (took, status) = (start.elapsed(), answer.map(tonic::Response::into_inner).ok());
            unheard -= usize::from(is_first);
            if number == current {
                heard.is_current_up = Some(status.is_some());
            }
            if let Some(status) = &status {
                let leads = status.leader_id == status.node_id;
                // The next search must wait for a far leader too, or it would leave that for a near member.
                if is_first && (leads || heard.best.is_none()) {
                    self.note_answer(took);
                }
                if heard.best.is_none() {
                    end = Instant::now() + answer_limit.max(self.slowness().max(took) * 2);
                }
                let own = Candidate {
                    leads,
                    knows_leader: status.leader_id != 0,
                    is_current: number == current,
                    number,
                };
                heard.best = heard.best.max(Some(own));
                if leads {
                    break;
                }
            }
            answers.push(ask(
                number,
                Some(took.max(ASK_AGAIN_EVERY)),
                status.map(|it| it.leader_id),
            ));
        }
        Heard { is_any_slow: unheard > 0, ..heard }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_token_that_one_address_would_get_unencrypted_is_set_for_none() {
        // No call is made, so neither address is ever connected to.
        let runtime = runtime::Handle::current();
        let backends =
            Backends::new("localhost:1,ledger.test:1", &Options::default(), &runtime).unwrap();
        let refused = backends.reconfigure(|it| it.bearer_token = Some("secret".into()), &runtime);
        assert!(refused.unwrap_err().to_string().contains("unencrypted"));
        backends.reconfigure(|_| {}, &runtime).unwrap();
        assert!(backends.all.iter().all(|backend| backend.link().authorization.is_none()));
    }
}
