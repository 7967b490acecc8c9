//! Which releases the members run, and whether they can all take a newer format.

use std::{collections::BTreeMap, time::Duration};

use itertools::Itertools;
use tokio::time::timeout;

use super::{
    End,
    member::LocalMember,
    transport::{CALL_LIMIT, Survey},
    wire::Report,
};
use crate::ledger::FormatVersion;

/// How soon the log shows that a member has come back as another release.
const ASK_EVERY: Duration = Duration::from_secs(2);

impl Report {
    pub fn newest_format(&self) -> FormatVersion {
        FormatVersion::stated(self.newest_format_version)
    }

    /// Why it cannot take part in a cluster of this format, if it cannot.
    pub fn too_old_for(&self, format: FormatVersion) -> Option<String> {
        let release = self.server_version.escape_debug();
        (self.newest_format() < format).then(|| {
            format!("it runs release {release}, which cannot read format version {format}")
        })
    }
}

/// What keeps the format from being raised to the newest. `survey` is of all the other members.
pub fn obstacles(member: &LocalMember, survey: &Survey) -> Option<String> {
    let obstacle = |report: &Result<Report, String>| match report {
        Err(cause) => Some(format!("it is down ({cause})")),
        Ok(report) if !member.is_fellow(report) => Some("it is not in the cluster yet".into()),
        Ok(report) => {
            report.too_old_for(FormatVersion::NEWEST).or(report.problem().map(Into::into))
        }
    };
    let all = survey.iter().filter_map(|(id, it)| Some(format!("member {id}: {}", obstacle(it)?)));
    Some(all.format("; ").to_string()).filter(|all| !all.is_empty())
}

pub fn is_available(member: &LocalMember, survey: &Survey) -> bool {
    member.format() < FormatVersion::NEWEST
        && member.has_state()
        && obstacles(member, survey).is_none()
}

pub fn log_available(format: FormatVersion) {
    let newest = FormatVersion::NEWEST;
    tracing::info!(%format, %newest, "an upgrade is available: run `trove-ledger upgrade`");
}

pub fn log_unused_option(wanted: FormatVersion, format: FormatVersion) {
    tracing::warn!(%wanted, %format, "--format-version only sets up a new store, and is not used");
}

/// Logs each member's release when it is first seen or changes, and when an upgrade becomes possible.
/// Returns only if the others say that this member has been removed, which no leader tells it.
pub async fn watch_others(member: &LocalMember) -> End {
    let (mut releases, mut was_available) = (BTreeMap::new(), false);
    let (mut leaders, mut wanted) = (member.leadership.subscribe(), Some(member.founding_format));
    loop {
        let survey = member.survey(CALL_LIMIT).await;
        if member.is_removed_in(&survey) {
            return End::Removed;
        }
        releases.retain(|id, _| survey.contains_key(id));
        for Report { node_id, server_version: release, .. } in survey.values().flatten() {
            if releases.insert(*node_id, release.clone()).as_ref() != Some(release) {
                tracing::info!(member = node_id, release, "a member's release");
            }
        }
        let is_available = is_available(member, &survey);
        if is_available && !was_available {
            log_available(member.format());
        }
        was_available = is_available;
        if let Some(wanted) = wanted.take_if(|wanted| *wanted < member.format()) {
            log_unused_option(wanted, member.format());
        }
        drop(timeout(ASK_EVERY, leaders.changed()).await);
    }
}
