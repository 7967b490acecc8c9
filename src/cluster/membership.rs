//! Adding, promoting and removing members, and raising the format, which depends on who they are.

use std::{
    collections::{BTreeMap, BTreeSet},
    convert::Infallible,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use openraft::{ChangeMembers, error::ClientWriteError};
use tokio::time::{Instant, sleep, timeout};

use super::{
    Leader, MAX_MEMBERS, MemberInfo, Raft, check_member, handover,
    member::{LocalMember, is_majority},
    status::REPORT_WAIT,
    storage::Commands,
    timers::HEARTBEAT,
    transport::{CALL_LIMIT, Peer},
    upgrade,
};
use crate::{engine::Failure, ledger::FormatVersion, store::StoreId};

/// The node ids of removed members are kept for good, so there is a limit on them.
const MAX_RETIRED: usize = 4096;
/// How long a server that is being added has to answer at all. It is less than a call's default
/// deadline.
const FIRST_REPORT_WAIT: Duration = Duration::from_secs(20);
const SETTLE_EVERY: Duration = Duration::from_millis(100);

pub const NO_SUCH_MEMBER: &str = "there is no such member; see `trove-ledger cluster status`";

/// Why a change of members, a handover or an upgrade was not made.
pub enum Refused {
    Invalid(String),
    /// The request is valid, but the cluster is in no state for it.
    Precondition(String),
    /// The format cannot be raised, because of these members.
    Upgrade(String),
    /// The format has no learners.
    NeedsUpgrade,
    Failed(Failure),
}

impl From<Failure> for Refused {
    fn from(failure: Failure) -> Self {
        Self::Failed(failure)
    }
}

/// A joining member gets its vote once it has taken, in good time, all that the log had at `since`.
struct CatchUpRound {
    last_index: u64,
    since: Instant,
}

/// Raft shows a membership as soon as it is proposed, and a caller who hangs up gives back its turn
/// before that is committed. Until it is applied it may yet be lost, and whom it removes is not retired.
async fn until_membership_is_applied(raft: &Raft) -> Result<(), Refused> {
    let latest = raft.with_raft_state(|it| *it.membership_state.effective().log_id()).await;
    let index = latest.map_err(|_| Failure::NoLeader)?.map(|id| id.index);
    raft.wait(None)
        .applied_index_at_least(index, "members")
        .await
        .map_err(|_| Failure::NoLeader)?;
    Ok(())
}

fn cannot_be(changed: &str, id: u64, why: &str) -> Result<(), Refused> {
    Err(Refused::Precondition(format!("member {id} cannot be {changed}: {why}")))
}

pub struct MembershipChanges {
    member: Arc<LocalMember>,
    commands: Commands,
    /// Held for a change or a handover, since Raft makes one at a time.
    changing: Arc<tokio::sync::Mutex<()>>,
}

impl MembershipChanges {
    pub(super) fn new(member: Arc<LocalMember>, commands: Commands) -> Self {
        Self { member, commands, changing: Default::default() }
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
            _ = leaders.wait_for(|now| now.own_term() != leader.own_term()) => Err(Failure::LeaderLost.into()),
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

    /// Returns once a majority has confirmed this leader, and every earlier change is whole and applied.
    async fn prepare_change(&self, raft: &Raft) -> Result<(), Refused> {
        raft.ensure_linearizable().await.map_err(|_| Failure::NoLeader)?;
        until_membership_is_applied(raft).await?;
        self.leave_joint_consensus(raft).await
    }

    /// Finishes a change of voters that its caller or an earlier leader left half made. Until then, a
    /// member that is leaving still counts as a voter.
    async fn leave_joint_consensus(&self, raft: &Raft) -> Result<(), Refused> {
        if self.member.membership().membership().get_joint_config().len() > 1 {
            self.change(raft, ChangeMembers::AddVoterIds(BTreeSet::new())).await?;
            until_membership_is_applied(raft).await?;
        }
        Ok(())
    }

    /// Returns once the member has caught up, and votes unless it `is_learner`.
    pub async fn add(&self, id: u64, address: String, is_learner: bool) -> Result<(), Refused> {
        check_member(id, &address).map_err(Refused::Invalid)?;
        let refuse = |why: String| cannot_be("added", id, &why);
        self.leading(async |raft| {
            if is_learner && self.member.format() == FormatVersion::FIRST {
                return Err(Refused::NeedsUpgrade);
            }
            let check_id = || match self.member.retired.borrow().contains(&id) {
                true => refuse(
                    "it has been removed, and a node id is never used twice; give it a new one"
                        .into(),
                ),
                false => Ok(()),
            };
            check_id()?;
            let peer = Peer::new(id, &address, &self.member.peers.dial);
            let report = match peer.first_report(FIRST_REPORT_WAIT).await {
                Ok(report) => report,
                Err(cause) => {
                    return refuse(format!(
                        "start it at {address} first, with --node-id {id} ({cause})"
                    ));
                }
            };
            let turn = self.changing.lock().await;
            self.prepare_change(raft).await?;
            let membership = self.member.membership();
            check_id()?;
            if let Some(why) = report.too_old_for(self.member.format()) {
                return refuse(format!("{why}; start it with the release that the others run"));
            }
            let info = MemberInfo { address, store: StoreId::of(&report.store_id), is_learner };
            match membership.membership().get_node(&id) {
                Some(taken) if taken.store != info.store => {
                    return refuse("another server has that node id; give it a new one".into());
                }
                Some(taken) if taken.is_learner == is_learner => {}
                Some(_) if is_learner => {
                    return refuse("it was added to vote, and cannot become a learner".into());
                }
                Some(_) => {
                    return refuse(format!(
                        "it is a learner; run `trove-ledger cluster promote {id}` to give it a vote"
                    ));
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
            self.caught_up(raft, id).await
        })
        .await
    }

    /// Gives a learner its vote, and returns once it has that.
    pub async fn promote(&self, id: u64) -> Result<(), Refused> {
        let refuse = |why: &str| cannot_be("promoted", id, why);
        self.leading(async |raft| {
            let turn = self.changing.lock().await;
            self.prepare_change(raft).await?;
            match self.member.membership().membership().get_node(&id).cloned() {
                None => return refuse(NO_SUCH_MEMBER),
                Some(info) if info.is_learner => {
                    if let Err(why) = self.is_ready(id, &info).await {
                        return refuse(&format!("it is down ({why}); start it first"));
                    }
                    let info = MemberInfo { is_learner: false, ..info };
                    self.change(raft, ChangeMembers::SetNodes([(id, info)].into())).await?;
                }
                Some(_) => {}
            }
            drop(turn);
            self.caught_up(raft, id).await
        })
        .await
    }

    /// Waits until a member votes or, if it is a learner, has what the log has now.
    async fn caught_up(&self, raft: &Raft, id: u64) -> Result<(), Refused> {
        let last_index = self.member.last_index();
        loop {
            // The turn waits out a promotion that is under way.
            let turn = self.changing.lock().await;
            until_membership_is_applied(raft).await?;
            let Some(info) = self.member.membership().membership().get_node(&id).cloned() else {
                return Err(Refused::Precondition(format!(
                    "member {id} was removed while it caught up"
                )));
            };
            if self.member.votes(id)
                || info.is_learner && self.member.matched(id) >= Some(last_index)
            {
                return Ok(());
            }
            drop(turn);
            sleep(HEARTBEAT).await;
        }
    }

    /// Asks a member whether it can take a vote. The log cannot tell: on an idle cluster, one that
    /// died just after catching up lacks no entry either.
    async fn is_ready(&self, id: u64, info: &MemberInfo) -> Result<(), String> {
        let report = self.member.peers.get(id, &info.address).report(REPORT_WAIT).await?;
        match report.problem() {
            Some(problem) => Err(problem.into()),
            None if self.member.is_fellow(&report) && !report.seats.is_empty() => Ok(()),
            None => Err("it has none of the cluster's data".into()),
        }
    }

    /// Makes `to` lead, or else the fittest other member, and returns which. If a member other than
    /// `from` leads, that is left as it is.
    pub async fn transfer(&self, from: Option<u64>, to: Option<u64>) -> Result<u64, Refused> {
        let (turn, own) = (self.changing.clone().lock_owned().await, self.member.node);
        if from.is_some_and(|id| id != own) || to == Some(own) {
            return self.leading(|raft| self.prepare_change(raft)).await.map(|()| own);
        }
        let successor = handover::choose(&self.member, to).await?;
        // It keeps the turn if the caller hangs up, or a retry would begin another amid the election.
        let (member, commands) = (self.member.clone(), self.commands.clone());
        let handover = tokio::spawn(async move {
            let _turn = turn;
            handover::run(&member, &commands, successor).await
        });
        handover.await.map_err(|_| Failure::Stopping)?
    }

    /// Before this member stops. Unless it finds that no other could lead, it then falls silent, so
    /// that the others elect one if the handover has failed.
    pub(super) async fn step_down(&self) {
        let mut has_successor = true;
        let hand_over = async {
            let _turn = self.changing.lock().await;
            let successor = handover::choose(&self.member, None).await;
            has_successor = !matches!(successor, Err(Refused::Precondition(_)));
            handover::run(&self.member, &self.commands, successor?).await
        };
        let limit = handover::STEP_LIMIT * 2 + self.member.election_work() * 2;
        if let Ok(Err(Refused::Precondition(why))) = timeout(limit, hand_over).await {
            tracing::warn!("{why}");
        }
        self.member.has_resigned.store(has_successor, Relaxed);
    }

    /// A leader that is to be removed hands over first, and leaves the rest to its successor.
    pub async fn remove(&self, id: u64) -> Result<(), Refused> {
        if id == self.member.node && self.transfer(None, None).await.is_ok() {
            return Err(Failure::NoLeader.into());
        }
        let refuse = |why: &str| cannot_be("removed", id, why);
        self.leading(async |raft| {
            let _turn = self.changing.lock().await;
            self.prepare_change(raft).await?;
            let membership = self.member.membership();
            let mut voters: BTreeSet<u64> = membership.voter_ids().collect();
            if self.member.retired.borrow().contains(&id) {
                return Ok(());
            } else if membership.membership().get_node(&id).is_none() {
                return refuse(NO_SUCH_MEMBER);
            } else if !voters.remove(&id) {
                return self.change(raft, ChangeMembers::RemoveNodes([id].into())).await;
            }
            let survey = self.member.survey(REPORT_WAIT).await;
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
    pub async fn upgrade<T, F: Future<Output = Result<T, Failure>>>(
        &self,
        raise: impl FnOnce() -> F,
    ) -> Result<T, Refused> {
        self.leading(async |raft| {
            let _turn = self.changing.lock().await;
            self.prepare_change(raft).await?;
            if self.member.format() < FormatVersion::NEWEST {
                // Twice, since the first survey may share answers from before this call came.
                for _ in 0..2 {
                    let survey = self.member.survey(CALL_LIMIT).await;
                    if let Some(obstacles) = upgrade::obstacles(&self.member, &survey) {
                        return Err(Refused::Upgrade(obstacles));
                    }
                }
            }
            Ok(raise().await?)
        })
        .await
    }

    /// Finishes a half-made change, and gives each member that has caught up its vote.
    pub(super) async fn settle(&self) -> Infallible {
        let mut rounds = BTreeMap::new();
        loop {
            sleep(SETTLE_EVERY).await;
            let settled = self.leading(async |raft| {
                let _turn = self.changing.lock().await;
                self.leave_joint_consensus(raft).await?;
                let membership = self.member.membership();
                let joining = membership
                    .nodes()
                    .filter(|(id, it)| !it.is_learner && !self.member.votes(**id));
                let joining: BTreeMap<u64, MemberInfo> =
                    joining.map(|(&id, it)| (id, it.clone())).collect();
                rounds.retain(|id, _| joining.contains_key(id));
                for (id, info) in joining {
                    if self.keeps_up(id, &mut rounds) && self.is_ready(id, &info).await.is_ok() {
                        self.change(raft, ChangeMembers::AddVoterIds([id].into())).await?;
                        tracing::info!(member = id, "has caught up, and votes");
                    }
                }
                Ok(())
            });
            drop(settled.await);
        }
    }

    /// Whether a member has finished its round in good time. Lag would not do, since a far member of
    /// a busy cluster always lacks many entries.
    fn keeps_up(&self, id: u64, rounds: &mut BTreeMap<u64, CatchUpRound>) -> bool {
        let next = || CatchUpRound { last_index: self.member.last_index(), since: Instant::now() };
        let round = rounds.entry(id).or_insert_with(next);
        let good_time =
            self.member.leadership.timers().contact() + self.member.peers.round_trip(Some(id)) * 4;
        self.member.matched(id) >= Some(round.last_index)
            && std::mem::replace(round, next()).since.elapsed() < good_time
    }
}
