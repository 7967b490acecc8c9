//! Adding and removing members, and raising the format, which depends on who they are.

use std::{collections::BTreeSet, convert::Infallible, sync::Arc, time::Duration};

use openraft::{ChangeMembers, error::ClientWriteError};
use tokio::time::sleep;

use super::{
    Leader, MAX_MEMBERS, MemberInfo, Raft, check_member,
    member::{LocalMember, is_majority},
    timers::HEARTBEAT,
    transport::{CALL_LIMIT, Peer, REPORT_LIMIT},
    upgrade,
};
use crate::{engine::Failure, ledger::FormatVersion, store::StoreId};

/// Their ids are kept for good.
const MAX_RETIRED: usize = 4096;
/// A joining member gets its vote once it lacks no more entries than this.
const CAUGHT_UP_ENTRIES: u64 = 100;
const SETTLE_EVERY: Duration = Duration::from_millis(100);

pub enum Refused {
    Invalid(String),
    AsThingsStand(String),
    /// The format cannot be raised, because of these members.
    Upgrade(String),
    Failed(Failure),
}

impl From<Failure> for Refused {
    fn from(failure: Failure) -> Self {
        Self::Failed(failure)
    }
}

pub struct MembershipChanges {
    member: Arc<LocalMember>,
    /// Held for a change, since Raft makes one at a time.
    changing: tokio::sync::Mutex<()>,
}

impl MembershipChanges {
    pub(super) fn new(member: Arc<LocalMember>) -> Self {
        Self { member, changing: Default::default() }
    }

    /// Runs `work` for as long as this member leads.
    async fn leading<'a, T, F>(&'a self, work: impl FnOnce(&'a Raft) -> F) -> Result<T, Refused>
    where
        F: Future<Output = Result<T, Refused>>,
    {
        let mut leaders = self.member.leadership.subscribe();
        let leader = *leaders.borrow();
        let (Leader::Here { .. }, Some(raft)) = (leader, self.member.raft.get()) else {
            return Err(Failure::NoLeader.into());
        };
        tokio::select! {
            biased;
            done = work(raft) => done,
            _ = leaders.wait_for(|&now| now != leader) => Err(Failure::LeaderLost.into()),
        }
    }

    async fn change(
        &self,
        raft: &Raft,
        change: ChangeMembers<u64, MemberInfo>,
    ) -> Result<(), Refused> {
        let Err(error) = raft.change_membership(change, false).await else { return Ok(()) };
        Err(match error.api_error() {
            Some(ClientWriteError::ChangeMembershipError(_)) => {
                Failure::Overloaded("the members are being changed")
            }
            _ => Failure::LeaderLost,
        }
        .into())
    }

    /// Returns once the member votes.
    pub async fn add(&self, id: u64, address: String) -> Result<(), Refused> {
        check_member(id, &address).map_err(Refused::Invalid)?;
        let refuse = |why: String| {
            Err(Refused::AsThingsStand(format!("member {id} cannot be added: {why}")))
        };
        self.leading(async |raft| {
            let turn = self.changing.lock().await;
            raft.ensure_linearizable().await.map_err(|_| Failure::NoLeader)?;
            let membership = self.member.membership();
            if self.member.retired.borrow().contains(&id) {
                return refuse(
                    "it has been removed, and a node id is never used twice; give it a new one"
                        .into(),
                );
            }
            let report = match Peer::new(id, address.clone(), self.member.peers.dial.clone())
                .report(CALL_LIMIT)
                .await
            {
                Ok(report) => report,
                Err(cause) => {
                    return refuse(format!(
                        "start it at {address} first, with --node-id {id} ({cause})"
                    ));
                }
            };
            if let Some(why) = report.too_old_for(self.member.format()) {
                return refuse(format!("{why}; start it with the release that the others run"));
            }
            let info = MemberInfo { address, store: StoreId::of(&report.store_id) };
            match membership.membership().get_node(&id) {
                Some(taken) if taken.store == info.store => {}
                Some(_) => {
                    return refuse("another server has that node id; give it a new one".into());
                }
                // It may have joined on the word of a leader whose entry for it was then lost.
                None if report.has_data
                    || !report.cluster_id.is_empty() && !self.member.is_fellow(&report) =>
                {
                    return refuse(
                        "it has data, or is in another cluster; start it on an empty folder".into(),
                    );
                }
                None if membership.nodes().count() >= MAX_MEMBERS
                    || self.member.retired.borrow().len() >= MAX_RETIRED =>
                {
                    return refuse(format!(
                        "a cluster has at most {MAX_MEMBERS} members, and {MAX_RETIRED} former ones"
                    ));
                }
                None => self.change(raft, ChangeMembers::AddNodes([(id, info)].into())).await?,
            }
            drop(turn);
            loop {
                // The turn waits out a promotion that is under way.
                let membership = {
                    let _turn = self.changing.lock().await;
                    self.member.membership()
                };
                if membership.membership().get_node(&id).is_none() {
                    return refuse("it was removed while it caught up".into());
                } else if membership.voter_ids().any(|voter| voter == id) {
                    return Ok(());
                }
                sleep(HEARTBEAT).await;
            }
        })
        .await
    }

    pub async fn remove(&self, id: u64) -> Result<(), Refused> {
        let refuse = |why: &str| {
            Err(Refused::AsThingsStand(format!("member {id} cannot be removed: {why}")))
        };
        self.leading(async |raft| {
            let _turn = self.changing.lock().await;
            raft.ensure_linearizable().await.map_err(|_| Failure::NoLeader)?;
            let membership = self.member.membership();
            let mut voters: BTreeSet<u64> = membership.voter_ids().collect();
            if self.member.retired.borrow().contains(&id) {
                return Ok(());
            } else if membership.membership().get_node(&id).is_none() {
                return refuse("there is no such member; see `trove-ledger cluster status`");
            } else if !voters.remove(&id) {
                return self.change(raft, ChangeMembers::RemoveNodes([id].into())).await;
            }
            let survey = self.member.survey(REPORT_LIMIT).await;
            let fit =
                survey.values().flatten().filter(|it| self.member.is_fellow(it) && !it.is_full);
            if voters.is_empty() {
                refuse("it is the last one")
            } else if !is_majority(
                &voters,
                &fit.map(|it| it.node_id).chain([self.member.node]).collect(),
            ) {
                refuse(
                    "too few of the others are up to make a majority; start or remove those first",
                )
            } else {
                self.change(raft, ChangeMembers::RemoveVoters([id].into())).await
            }
        })
        .await
    }

    /// Runs `raise` if every member can take the newest format. None is added meanwhile.
    pub async fn upgrade<T>(
        &self,
        raise: impl Future<Output = Result<T, Failure>>,
    ) -> Result<T, Refused> {
        self.leading(async |raft| {
            let _turn = self.changing.lock().await;
            raft.ensure_linearizable().await.map_err(|_| Failure::NoLeader)?;
            if self.member.format() < FormatVersion::NEWEST {
                let survey = self.member.survey(CALL_LIMIT).await;
                upgrade::obstacles(&self.member, &survey)
                    .map_or(Ok(()), |it| Err(Refused::Upgrade(it)))?;
            }
            Ok(raise.await?)
        })
        .await
    }

    /// Gives each member that has caught up its vote, and finishes a change that its caller or an
    /// earlier leader left half made.
    pub(super) async fn settle(&self) -> Infallible {
        loop {
            sleep(SETTLE_EVERY).await;
            let settled = self.leading(async |raft| {
                let _turn = self.changing.lock().await;
                let (own, membership) = (self.member.report(), self.member.membership());
                let mut ready = own
                    .seats
                    .iter()
                    .filter(|it| !it.votes && it.lag.is_some_and(|lag| lag <= CAUGHT_UP_ENTRIES));
                if membership.membership().get_joint_config().len() > 1 {
                    self.change(raft, ChangeMembers::AddVoterIds(BTreeSet::new())).await?;
                } else if let Some(info) = ready.next() {
                    // On an idle cluster, one that died just after catching up lacks nothing either.
                    let report = self
                        .member
                        .peers
                        .get(info.node_id, &info.address)
                        .report(REPORT_LIMIT)
                        .await;
                    if report.is_ok_and(|it| self.member.is_fellow(&it) && !it.seats.is_empty()) {
                        self.change(raft, ChangeMembers::AddVoterIds([info.node_id].into()))
                            .await?;
                        tracing::info!(member = info.node_id, "has caught up, and votes");
                    }
                }
                Ok(())
            });
            drop(settled.await);
        }
    }
}
