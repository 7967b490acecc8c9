//! Clusters of real processes, with a proxy on every link so that any of them can be broken.

mod access;
mod calls;
mod faults;
mod forming;
mod handover;
pub mod history;
mod hung_up;
mod last_release;
mod learners;
mod members;
mod power_cut;
mod slow;
mod upgrade;

use std::{collections::BTreeMap, ffi::OsString, path::PathBuf};

use itertools::Itertools;
use trove_ledger::{
    Client,
    client::{ClusterStatus, MemberState, Options},
};

use crate::support::{files::Files, *};

/// Stands for the clients, as the start of a link.
const CLIENTS: u64 = 0;

pub struct Cluster {
    pub files: Files,
    /// For every member. `@` is the folder of `files`, and `#` the member's node id.
    pub flags: String,
    /// How the tests' own calls are made.
    pub options: Options,
    /// For every member's environment.
    variables: Vec<(&'static str, OsString)>,
    /// What the members call each other's host.
    host: &'static str,
    pub ids: Vec<u64>,
    pub running: BTreeMap<u64, Server>,
    /// What each is started as, if not this release.
    releases: BTreeMap<u64, Release>,
    /// From one member, or the clients, to another.
    links: BTreeMap<(u64, u64), Proxy>,
}

impl Cluster {
    /// Starts no member yet.
    pub async fn planned(size: u64, flags: &str) -> Self {
        let (files, flags, options) = (Files::new(), flags.into(), Options::default());
        let mut cluster = Self {
            files,
            flags,
            options,
            variables: Vec::new(),
            host: "127.0.0.1",
            ids: Vec::new(),
            running: BTreeMap::new(),
            releases: BTreeMap::new(),
            links: BTreeMap::new(),
        };
        for id in 1..=size {
            cluster.plan(id).await;
        }
        cluster
    }

    pub async fn formed(size: u64, flags: &str) -> Self {
        let mut cluster = Self::planned(size, flags).await;
        cluster.start_all().await;
        cluster
    }

    async fn plan(&mut self, id: u64) {
        let others = self.ids.iter().flat_map(|&other| [(other, id), (id, other)]);
        for link in others.chain([(CLIENTS, id)]).collect_vec() {
            self.links.insert(link, Proxy::new().await);
        }
        self.ids.push(id);
        self.heal();
    }

    pub fn folder(&self, id: u64) -> PathBuf {
        self.files.path(&format!("member-{id}"))
    }

    /// Where clients reach it, across its restarts.
    pub fn address(&self, id: u64) -> String {
        self.links[&(CLIENTS, id)].address.clone()
    }

    pub fn addresses(&self) -> Vec<String> {
        self.ids.iter().map(|&id| self.address(id)).collect()
    }

    fn release(&self, id: u64) -> Release {
        self.releases.get(&id).copied().unwrap_or_default()
    }

    pub fn try_start(&mut self, id: u64) -> Result<(), Ended> {
        let from = |to| if to == id { CLIENTS } else { id };
        let peers = self
            .ids
            .iter()
            .map(|&to| format!("{to}={}", self.links[&(from(to), to)].address))
            .join(",")
            .replace("127.0.0.1", self.host);
        let flags = self.files.flags(&self.flags).replace('#', &id.to_string());
        let flags = format!("{flags} --node-id {id} --peers {peers}");
        let mut command = self.release(id).serve(&self.folder(id), &flags);
        command.envs(self.variables.clone());
        let server = Server::spawn(command).listening()?;
        for link in self.links_to(id) {
            link.lead_to(&server);
        }
        self.running.insert(id, server);
        Ok(())
    }

    #[track_caller]
    pub fn start(&mut self, id: u64) {
        self.try_start(id).unwrap();
    }

    /// Returns the leader.
    pub async fn start_all(&mut self) -> u64 {
        let stopped =
            self.ids.iter().copied().filter(|id| !self.running.contains_key(id)).collect_vec();
        for id in stopped {
            self.start(id);
        }
        self.settled().await
    }

    fn links_to(&self, id: u64) -> impl Iterator<Item = &Proxy> {
        self.links.iter().filter(move |((_, to), _)| *to == id).map(|(_, link)| link)
    }

    /// The process, which is about to end. Its port may go to another test's server.
    pub fn take(&mut self, id: u64) -> Server {
        for link in self.links_to(id) {
            link.lead_nowhere();
        }
        self.running.remove(&id).unwrap()
    }

    /// Waits for a member that ends by itself.
    pub fn ended(&mut self, id: u64, saying: &str) -> Ended {
        self.running.get_mut(&id).unwrap().wait_for_log(saying);
        self.take(id).wait()
    }

    /// The links between members, for which `is_wanted(from, to)`.
    pub fn links(&self, is_wanted: impl Fn(u64, u64) -> bool) -> impl Iterator<Item = &Proxy> {
        let wanted = self
            .links
            .iter()
            .filter(move |&(&(from, to), _)| from != CLIENTS && is_wanted(from, to));
        wanted.map(|(_, link)| link)
    }

    /// Clients still reach it.
    pub fn isolate(&self, id: u64) {
        for link in self.links(|from, to| from == id || to == id) {
            link.lose_requests();
        }
    }

    pub fn heal(&self) {
        for ((_, to), link) in &self.links {
            if link.is_losing() {
                link.cut();
            }
            if let Some(server) = self.running.get(to) {
                link.lead_to(server);
            }
        }
    }

    pub async fn status(&self, id: u64) -> ClusterStatus {
        ClusterStatus::of(&self.address(id), self.options.clone()).await.unwrap()
    }

    /// Waits until these members follow one of themselves, and returns that.
    pub async fn leader_among(&self, ids: &[u64]) -> u64 {
        eventually("a leader", async || {
            let mut leaders = Vec::new();
            for &id in ids {
                leaders.push(self.status(id).await.leader_id?);
            }
            leaders.into_iter().all_equal_value().ok().filter(|leader| ids.contains(leader))
        })
        .await
    }

    /// Waits until every member is up and has nearly all entries, and returns the leader.
    pub async fn settled(&self) -> u64 {
        eventually("every member", async || {
            let leader = self.leader_among(&self.ids).await;
            let members = self.status(leader).await.members;
            let fit = members
                .iter()
                .filter(|it| !matches!(it.state, MemberState::Joining | MemberState::Down));
            fit.filter(|it| it.lag.is_some_and(|lag| lag <= 1))
                .map(|it| it.node_id)
                .eq(self.ids.iter().copied())
                .then_some(leader)
        })
        .await
    }

    /// Waits until every member has all entries, and returns the leader.
    pub async fn caught_up(&self) -> u64 {
        let leader = self.settled().await;
        wait_until("no lag", async || {
            self.status(leader).await.members.iter().all(|it| it.lag == Some(0))
        })
        .await;
        leader
    }

    /// Leaves the member, which is stopped, with no way to catch up but a snapshot.
    pub async fn fold_log_away(&mut self, behind: u64) {
        for id in self.others(behind) {
            self.take(id).stop().await;
            self.start(id);
        }
    }

    /// The format that each member's witness names.
    pub fn formats(&self) -> Vec<u32> {
        self.ids.iter().map(|&id| labelled_format(&self.folder(id).join("witness"))).collect()
    }

    pub fn others(&self, id: u64) -> Vec<u64> {
        self.ids.iter().copied().filter(|&other| other != id).collect()
    }

    pub async fn client(&self) -> Client {
        Client::connect_with(&self.addresses().join(","), self.options.clone()).await.unwrap()
    }

    pub fn cli(&self, arguments: &str) -> Ended {
        Release::This.cli(&self.addresses().join(","), &self.files.flags(arguments))
    }

    /// Starts a server under the next node id.
    pub async fn start_another(&mut self) -> u64 {
        let id = self.links.keys().map(|link| link.1).max().unwrap() + 1;
        self.plan(id).await;
        self.start(id);
        id
    }

    /// Starts another, and adds it.
    pub async fn grow(&mut self) -> u64 {
        let id = self.start_another().await;
        self.cli(&format!("cluster add {id}={}", self.address(id))).ok();
        id
    }

    /// Also waits for it to stop, if it runs.
    pub fn remove(&mut self, id: u64) {
        self.cli(&format!("cluster remove {id}")).ok();
        if self.running.contains_key(&id) {
            self.ended(id, "has been removed").ok();
        }
        self.ids.retain(|&other| other != id);
    }
}
