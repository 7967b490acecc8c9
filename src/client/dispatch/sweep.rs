//! Freeing whatever is still held of some grants.
//!
//! A `Free` is all or nothing, so one that is refused is bisected until the grants at fault are
//! alone. A [`Sweep`] holds the progress and makes no call, so a cancelled call loses none of it.
//! The calls carry request ids, which outlive a session. They also name generations, so they are
//! safe to repeat even if an id is forgotten.

use std::{collections::VecDeque, time::Duration};

use tokio::time::{Instant, sleep};

use crate::{
    client::{
        Error, ErrorKind, Result,
        transport::{change::new_request_id, connection::Connection},
    },
    extent::{Grant, MAX_EXTENTS, Order, count_handles},
    proto::{FreeRequest, FreeResponse},
};

/// Each cut costs two calls. One handle in a pool's largest block takes 16 to set apart, and
/// without a limit a block that is not held at all would take one for each handle.
const MAX_CUTS: u32 = 128;
const FIRST_PAUSE: Duration = Duration::from_millis(50);
const MAX_PAUSE: Duration = Duration::from_secs(5);

/// The grants that are still to be freed.
#[derive(Default)]
pub struct Sweep {
    /// The grants of each call to come, with its request id.
    parts: VecDeque<(String, Vec<Grant>)>,
    cuts_left: u32,
    freed: u64,
}

impl Sweep {
    /// Skips a grant unless all of it is held.
    pub fn of_whole_grants(grants: &[Grant]) -> Self {
        Self { parts: grants.chunks(MAX_EXTENTS).map(part).collect(), ..Self::default() }
    }

    /// Also cuts a refused grant into smaller ones, to free the handles of it that are held.
    pub fn of_handles(grants: &[Grant]) -> Self {
        Self { cuts_left: MAX_CUTS, ..Self::of_whole_grants(grants) }
    }

    pub fn freed(&self) -> u64 {
        self.freed
    }

    pub fn left(&self) -> impl Iterator<Item = Grant> {
        self.parts.iter().flat_map(|(_, grants)| grants).copied()
    }

    pub fn handles_left(&self) -> u64 {
        count_handles(self.left().map(Grant::extent))
    }

    /// The request id and grants of the next call. They stay the same until its reply is recorded.
    pub fn next_part(&self) -> Option<&(String, Vec<Grant>)> {
        self.parts.front()
    }

    /// Takes the reply to the next call. An error that is not about its grants is returned, and
    /// they stay to be sent again.
    pub fn record(&mut self, request: &FreeRequest, reply: Result<FreeResponse>) -> Result<()> {
        use ErrorKind::{InvalidRequest, NotAllocated, NotOwner, StaleGeneration};
        let freed = match reply {
            Ok(reply) => Some(reply.freed),
            Err(error) => match error.kind() {
                NotAllocated | NotOwner | StaleGeneration => None,
                // A handle is named twice, with two generations.
                InvalidRequest if request.grants.len() > 1 => None,
                _ => return Err(error),
            },
        };
        // Another task may have sent the same call, and recorded it first.
        if let Some((_, grants)) = self.parts.pop_front_if(|(id, _)| *id == request.request_id) {
            match freed {
                Some(count) => self.freed = self.freed.saturating_add(count),
                None => self.bisect(&grants),
            }
        }
        Ok(())
    }

    fn bisect(&mut self, refused: &[Grant]) {
        let &[grant] = refused else {
            let (low, high) = refused.split_at(refused.len() / 2);
            self.parts.push_front(part(high));
            return self.parts.push_front(part(low));
        };
        let extent = grant.extent();
        if self.cuts_left > 0
            && let (Some(low), Some(high)) = extent.split(extent.count() / 2, Order::LowestFirst)
        {
            self.cuts_left -= 1;
            // At the back, so that a stretch of which nothing is held cannot use up all the cuts.
            self.parts
                .extend([low, high].map(|half| part(&[Grant::new(half, grant.generation())])));
        }
    }
}

fn part(grants: &[Grant]) -> (String, Vec<Grant>) {
    (new_request_id(), grants.into())
}

/// Sends `request`, and again until the deadline while it is refused as one of the `passing` kinds.
pub async fn free_patiently(
    connection: &Connection,
    request: &FreeRequest,
    passing: &[ErrorKind],
    deadline: Instant,
) -> Result<FreeResponse> {
    let mut pause = FIRST_PAUSE;
    loop {
        let reply = connection.call(request, None, deadline).await;
        let may_pass = |error: &Error| passing.contains(&error.kind());
        if !reply.as_ref().is_err_and(may_pass) || Instant::now() + pause >= deadline {
            return reply;
        }
        sleep(pause).await;
        pause = MAX_PAUSE.min(pause * 2);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Extent, Generation, proto::messages};

    fn grants(extents: &[&str]) -> Vec<Grant> {
        let generation = Generation::new(1).unwrap();
        extents.iter().map(|it| Grant::new(it.parse::<Extent>().unwrap(), generation)).collect()
    }

    /// Returns how many handles were freed, and in how many calls.
    fn run(mut sweep: Sweep, is_held: impl Fn(u64) -> bool) -> (u64, u32) {
        let mut calls = 0;
        while let Some((request_id, grants)) = sweep.parts.front().cloned() {
            let request =
                FreeRequest { request_id, grants: messages(&grants), ..Default::default() };
            let reply = match request.grants.iter().all(|it| (it.first..=it.last).all(&is_held)) {
                true => {
                    Ok(FreeResponse { freed: count_handles(grants.iter().map(|it| it.extent())) })
                }
                false => Err(Error::new(ErrorKind::NotAllocated, "")),
            };
            // As if two tasks had sent it.
            sweep.record(&request, reply.clone()).unwrap();
            sweep.record(&request, reply).unwrap();
            calls += 1;
        }
        (sweep.freed(), calls)
    }

    #[test]
    fn a_grant_that_is_partly_held_is_skipped_or_cut() {
        let grants = grants(&["1-10", "11-20", "21"]);
        assert_eq!(run(Sweep::of_whole_grants(&grants), |handle| handle != 15).0, 11);
        assert_eq!(run(Sweep::of_handles(&grants), |handle| handle != 15).0, 20);
    }

    #[test]
    fn a_grant_that_is_not_held_costs_few_calls_and_leaves_cuts_for_the_others() {
        let sweep = Sweep::of_handles(&grants(&["100-18446744073709551615", "1-16"]));
        let (freed, calls) = run(sweep, |handle| handle < 16);
        assert_eq!((freed, calls), (15, 3 + 2 * MAX_CUTS));
    }
}
