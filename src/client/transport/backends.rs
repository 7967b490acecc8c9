//! The addresses that a client was given, and which of them leads.
//!
//! It never calls any other, so its credentials go only where its user has sent them.

use std::{
    sync::{
        Arc, Mutex,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use futures_util::{StreamExt, stream::FuturesUnordered};
use tokio::{
    runtime,
    time::{Instant, sleep, timeout_at},
};
use tonic::Request;

use super::link::Link;
use crate::{
    client::{Error, Options, Result, lock},
    proto::GetClusterRequest,
};

const MAX_BACKENDS: usize = 16;
/// How long a member may take to say whether it leads. It doubles while the one in use is
/// slower, or some are and no other knows a leader, and then follows how long they take.
const MIN_ANSWER_LIMIT: Duration = Duration::from_millis(250);
const MAX_ANSWER_LIMIT: Duration = Duration::from_secs(8);
/// A search stands for this long, however many calls want one.
const SEARCH_LIFE: Duration = Duration::from_millis(10);
/// While a slow member is awaited, the others are asked to tell of another leader. Release 0.1 answers
/// at once instead, and is asked this often.
const ASK_AGAIN_EVERY: Duration = Duration::from_millis(50);
/// For this long, the time that a search took says how busy the members are.
const LOAD_LIFE: Duration = Duration::from_secs(10);
/// How often to search while calls succeed through a follower.
const LOOK_AGAIN_EVERY: Duration = Duration::from_secs(1);

/// The server at one address.
#[derive(Debug)]
pub struct Backend {
    pub number: usize,
    pub address: String,
    /// With its scheme, which has a say in whether TLS is used.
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
    search: tokio::sync::Mutex<Option<Search>>,
    looked: Mutex<Option<Instant>>,
}

/// How the last search for the leader ended.
#[derive(Clone, Copy, Debug)]
struct Search {
    ended: Instant,
    is_hopeful: bool,
    next_limit: Duration,
    /// Whether it kept to a silent member, which may only have been busy.
    has_stayed: bool,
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
            search: Default::default(),
            looked: Mutex::default(),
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

    pub fn may_look_again(&self) -> bool {
        let mut looked = lock(&self.looked);
        let is_due =
            self.are_several() && looked.is_none_or(|last| last.elapsed() >= LOOK_AGAIN_EVERY);
        if is_due {
            *looked = Some(Instant::now());
        }
        is_due
    }

    /// How long the members have lately taken to answer.
    pub async fn slowness(&self) -> Duration {
        let recent = self.search.lock().await.filter(|it| it.ended.elapsed() < LOAD_LIFE);
        recent.map_or(Duration::ZERO, |it| it.next_limit / 2)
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
        let (start, limit) = (Instant::now(), search.map_or(MIN_ANSWER_LIMIT, |it| it.next_limit));
        let ask = |number: usize, known_leader_id: Option<u64>| {
            let (link, is_first) = (self.all[number].link(), known_leader_id.is_none());
            let request = request(&link, GetClusterRequest { only_self: true, known_leader_id });
            async move {
                if !is_first {
                    sleep(ASK_AGAIN_EVERY).await;
                }
                (number, is_first, link.stub().get_cluster(request).await)
            }
        };
        let (mut unheard, current) = (self.all.len(), self.current().number);
        let mut answers: FuturesUnordered<_> = (0..unheard).map(|it| ask(it, None)).collect();
        // Whether the one in use has answered or has failed, once it has done either.
        let (mut best, mut is_current_up, mut took) = (None, None, None);
        while unheard > 0
            && let Ok(Some((number, is_first, answer))) =
                timeout_at(start + limit, answers.next()).await
        {
            unheard -= usize::from(is_first);
            is_current_up = (number == current).then_some(answer.is_ok()).or(is_current_up);
            let Ok(status) = answer.map(tonic::Response::into_inner) else { continue };
            took = is_first.then(|| start.elapsed()).or(took);
            let leads = status.leader_id == status.node_id;
            best = best.max(Some((leads, status.leader_id != 0, number == current, number)));
            if leads {
                break;
            }
            answers.push(ask(number, Some(status.leader_id)));
        }
        let (leads, follows) = best.map_or((false, false), |(leads, follows, ..)| (leads, follows));
        let is_current_slow = !leads && is_current_up.is_none();
        // Leaving a leader that is only busy would send it each call a second time.
        let has_stayed = is_current_slow && follows && search.is_some_and(|it| !it.has_stayed);
        if !has_stayed {
            // All may just be slow to answer, and are then tried in turn.
            let next = (current + usize::from(is_current_up == Some(false))) % self.all.len();
            self.current.store(best.map_or(next, |(.., number)| number), Relaxed);
        }
        let needs_longer = has_stayed || unheard > 0 && !leads && !follows;
        let needed = needs_longer.then_some(limit).or(took);
        let next_limit = (needed.unwrap_or_default() * 2).clamp(MIN_ANSWER_LIMIT, MAX_ANSWER_LIMIT);
        let (ended, is_hopeful) = (Instant::now(), needed.is_some());
        *search = Some(Search { ended, is_hopeful, next_limit, has_stayed });
        is_hopeful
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
