//! How a server that is in no cluster yet comes to be in one.
//!
//! It joins when a peer's membership names its store. A cluster is founded only when every peer
//! says that it is in none, because a majority of wiped members would otherwise start afresh.

use std::{collections::BTreeMap, time::Duration};

use itertools::Itertools;
use tokio::time::{sleep, timeout};

use super::{
    MemberInfo,
    member::LocalMember,
    storage::{Command, Commands, Founding, Identity},
    transport::{CALL_LIMIT, Survey},
    wire::Report,
};
use crate::{ledger::FormatVersion, store::StoreId};

const ASK_EVERY: Duration = Duration::from_millis(100);
/// With no peer to ask, a new server waits this long before it founds a cluster. If it is a wiped
/// founder whose `--peers` was never brought up to date, its members call it sooner than that,
/// or within twice the election timeout where that has been made longer.
const LISTEN_FOR: Duration = Duration::from_secs(1);

#[derive(Debug, PartialEq)]
enum Step {
    Found(BTreeMap<u64, StoreId>),
    Join(StoreId),
    Wait(String),
    /// This node id belongs, or belonged, to another store.
    Rejoin,
    Refuse(String),
}

fn next_step(own: &Report, survey: &Survey) -> Step {
    let reports = || survey.values().flatten();
    let members = || reports().filter(|report| !report.cluster_id.is_empty());
    let seats = || {
        members()
            .filter_map(|it| Some((it, it.seats.iter().find(|seat| seat.node_id == own.node_id)?)))
    };
    if let Some(member) = members().next().filter(|_| own.has_data) {
        return Step::Refuse(format!(
            "member {} is in a cluster already, and this store's data would be lost in joining it; \
             start this server on an empty folder",
            member.node_id
        ));
    }
    if members().any(|it| it.retired.contains(&own.node_id))
        || seats().any(|(_, seat)| seat.store_id != own.store_id)
    {
        return Step::Rejoin;
    }
    if let Some((member, _)) = seats().next() {
        return Step::Join(StoreId::of(&member.cluster_id));
    }
    if members().any(|member| !member.seats.is_empty()) {
        return Step::Wait(format!(
            "to be added: run `trove-ledger cluster add {}=HOST:PORT`",
            own.node_id
        ));
    }
    for (id, report) in survey {
        match report {
            Err(cause) => {
                return Step::Wait(format!(
                    "for member {id}, since all must be up to form a cluster: {cause}"
                ));
            }
            Ok(report) if report.peers != own.peers => {
                return Step::Wait(format!(
                    "for member {id} to be started with the same node ids in --peers"
                ));
            }
            Ok(report) if !report.cluster_id.is_empty() => {
                return Step::Wait(format!("for member {id} to catch up"));
            }
            Ok(report) => {
                if let Some(why) = report.too_old_for(FormatVersion::stated(own.format_version)) {
                    return Step::Wait(format!("for member {id} to be replaced: {why}"));
                }
            }
        }
    }
    let all = || reports().chain([own]);
    let founder = match all().filter(|report| report.has_data).map(|it| it.node_id).at_most_one() {
        Ok(with_data) => with_data.or(all().map(|report| report.node_id).min()).unwrap_or_default(),
        Err(several) => {
            let why = format!(
                "members {} each have a single server's data, and only one may",
                several.sorted().join(" and ")
            );
            return if own.has_data {
                Step::Refuse(why + "; start the others on empty folders")
            } else {
                Step::Wait(format!("because {why}"))
            };
        }
    };
    if founder != own.node_id {
        return Step::Wait(format!("for member {founder} to found the cluster"));
    }
    Step::Found(all().map(|report| (report.node_id, StoreId::of(&report.store_id))).collect())
}

/// A new cluster gets the newest format that all its members allow. A store with data keeps its own.
fn founding_format(member: &LocalMember, survey: &Survey) -> FormatVersion {
    let wanted = if member.had_data { member.format() } else { member.founding_format };
    let reports = survey.values().flatten();
    reports.map(|it| FormatVersion::stated(it.founding_format_version)).fold(wanted, Ord::min)
}

/// Returns the cluster's id once this member is in it for good. `called` completes when
/// another member has called this one.
pub async fn join(
    member: &LocalMember,
    commands: &Commands,
    called: impl Future<Output = ()>,
) -> Result<StoreId, String> {
    if member.cluster_id().is_none()
        && !member.had_data
        && member.peers.addresses.len() == 1
        && timeout(LISTEN_FOR.max(member.leadership.election_timeout() * 2), called).await.is_ok()
    {
        return Err(member.must_rejoin("its data, or is missing the others in --peers"));
    }
    let mut logged = String::new();
    let (cluster, founding) = loop {
        if let Some(cluster) = member.cluster_id() {
            return Ok(cluster);
        }
        let survey = member.survey(CALL_LIMIT).await;
        match next_step(&member.report(), &survey) {
            Step::Join(cluster) => break (cluster, None),
            Step::Found(stores) => {
                let info = |(id, store)| {
                    let address = member.peers.addresses[&id].clone();
                    (id, MemberInfo { address, store, is_learner: false })
                };
                let members: BTreeMap<u64, MemberInfo> = stores.into_iter().map(info).collect();
                let (membership, format) = (members.into(), founding_format(member, &survey));
                break (member.store, Some(Founding { membership, format }));
            }
            Step::Rejoin => return Err(member.must_rejoin("its data, or has been removed")),
            Step::Refuse(why) => return Err(why),
            Step::Wait(what) if what != logged => {
                tracing::info!(what, "waiting");
                logged = what;
            }
            Step::Wait(_) => {}
        }
        sleep(ASK_EVERY).await;
    };
    let (identity, is_founder) = (Identity { cluster, node: member.node }, founding.is_some());
    commands
        .ask(|done| Command::Join(identity, founding, done))
        .await
        .map_err(|it| it.to_string())?;
    tracing::info!(store = %cluster, "{} the cluster", if is_founder { "founded" } else { "joined" });
    Ok(*member.cluster.get_or_init(|| cluster))
}

#[cfg(test)]
mod tests {
    use super::{super::wire, *};

    fn store(number: u8) -> StoreId {
        StoreId([number; 16])
    }

    fn blank(id: u64) -> Report {
        Report {
            node_id: id,
            store_id: store(id as u8).into(),
            peers: vec![1, 2, 3],
            ..Report::default()
        }
    }

    fn with_data(id: u64) -> Report {
        Report { has_data: true, ..blank(id) }
    }

    fn member(id: u64) -> Report {
        let seat =
            |id| wire::Seat { node_id: id, store_id: blank(id).store_id, ..Default::default() };
        Report {
            cluster_id: store(1).into(),
            seats: [1, 2, 3].map(seat).into(),
            retired: vec![9],
            ..blank(id)
        }
    }

    /// Those of members 1 to 3 that are not given are down.
    fn step(own: Report, others: &[Report]) -> Step {
        let report =
            |id| (id, others.iter().find(|it| it.node_id == id).cloned().ok_or("down".into()));
        next_step(&own, &(1..=3).filter(|&id| id != own.node_id).map(report).collect())
    }

    #[track_caller]
    fn assert_says(step: Step, text: &str) {
        assert!(format!("{step:?}").contains(text), "{step:?}");
    }

    #[test]
    fn the_member_with_data_founds_or_else_the_lowest_and_only_with_all_of_them_up() {
        let all = Step::Found((1..=3).map(|id| (id, store(id as u8))).collect());
        assert_eq!(step(blank(1), &[blank(2), blank(3)]), all);
        assert_eq!(step(with_data(3), &[blank(1), blank(2)]), all);
        assert_says(step(blank(2), &[blank(1), blank(3)]), "Wait(\"for member 1 to found");
        assert_says(step(blank(1), &[blank(2), with_data(3)]), "Wait(\"for member 3 to found");
        assert_says(step(blank(1), &[blank(2)]), "Wait(\"for member 3, since all must be up");
        assert_says(
            step(blank(1), &[blank(2), Report { peers: vec![1, 3], ..blank(3) }]),
            "the same node ids",
        );
        assert_says(
            step(Report { format_version: 2, ..with_data(1) }, &[blank(2), blank(3)]),
            "cannot read format version 2",
        );
        assert_says(
            step(with_data(1), &[blank(2), with_data(3)]),
            "Refuse(\"members 1 and 3 each have",
        );
        assert_says(
            step(blank(1), &[blank(2), Report { seats: vec![], ..member(3) }]),
            "to catch up",
        );
    }

    #[test]
    fn only_the_store_that_the_membership_names_joins() {
        assert_eq!(step(blank(2), &[member(1)]), Step::Join(store(1)));
        assert_eq!(
            step(Report { store_id: store(7).into(), ..blank(1) }, &[blank(2), member(3)]),
            Step::Rejoin
        );
        assert_eq!(step(blank(9), &[member(1)]), Step::Rejoin);
        assert_says(step(blank(4), &[member(1)]), "cluster add 4=");
        assert_says(step(with_data(2), &[member(1)]), "Refuse(\"member 1 is in a cluster already");
    }
}
