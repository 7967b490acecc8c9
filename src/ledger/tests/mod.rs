//! The rules, on a clock that the tests move.

mod admin;
mod against_model;
mod allocation;
mod audit;
mod bindings;
mod blocks;
mod import;
mod lapses;
mod limits;
mod names;
mod owners;
mod reconcile;
mod reserved;
mod retries;
mod rotation;
mod sessions;
mod statistics;
mod tokens;

use std::time::Duration;

use super::*;
use crate::{
    extent::{Extent, Generation, Grant, List, Named, Order},
    token::Secret,
};

fn ranges(text: &str) -> Vec<Extent> {
    text.split(',').filter(|item| !item.is_empty()).map(|item| item.parse().unwrap()).collect()
}

fn named(text: &str) -> Vec<Named> {
    ranges(text).into_iter().map(Named::from).collect()
}

fn any(count: u64) -> Action {
    Action::Allocate(Selection::any(count), None)
}

fn creation(covering: &str, settings: Settings) -> Action {
    Action::Create { ranges: ranges(covering), reserved: vec![], settings, paused: false }
}

fn claim(handles: &str) -> Action {
    Action::Claim { extents: ranges(handles), adopt: false }
}

fn lowest_first(delay_seconds: u64) -> Settings {
    Settings { order: Order::LowestFirst, ..settings(delay_seconds) }
}

fn text(extents: impl Iterator<Item = Extent>) -> String {
    extents.map(|extent| extent.to_string()).collect::<Vec<_>>().join(",")
}

fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

fn settings(delay_seconds: u64) -> Settings {
    Settings { delay: seconds(delay_seconds), ..Settings::default() }
}

/// A state with one ledger, driven as the writer and its timer would drive it.
struct Bench {
    state: State,
}

impl Bench {
    fn new(covering: &str, settings: Settings) -> Self {
        Self::of_format(FormatVersion::NEWEST, covering, settings)
    }

    fn of_format(format: FormatVersion, covering: &str, settings: Settings) -> Self {
        let mut bench = Self { state: State::empty(format) };
        bench.create(covering, settings);
        bench
    }

    fn create(&mut self, covering: &str, settings: Settings) {
        self.run(creation(covering, settings)).unwrap();
    }

    /// As if from a backup that was taken now.
    fn restore(&mut self) {
        self.state = std::mem::take(&mut self.state).into_restored(0, Secret([0; 32]));
    }

    fn send(&mut self, request: &Request) -> Result<Outcome, Refusal> {
        let mut changes = Vec::new();
        let reply = self.state.execute(request, &mut changes);
        assert!(reply.is_ok() || changes.is_empty(), "a refusal changed something");
        reply
    }

    fn run(&mut self, action: Action) -> Result<Outcome, Refusal> {
        self.run_as(None, action)
    }

    fn run_as(&mut self, owner: Option<&Actor>, action: Action) -> Result<Outcome, Refusal> {
        let reply = self.send(&Request { owner: owner.cloned(), ..Request::plain("it", action) });
        self.state.audit().unwrap();
        reply
    }

    fn grants(&mut self, action: Action) -> Result<Vec<Grant>, Refusal> {
        match self.run(action)? {
            Outcome::Granted(grants) => Ok(grants.into_vec()),
            other => panic!("{other:?}"),
        }
    }

    fn select(&mut self, count: u64, within: &str, partial: bool) -> Result<String, Refusal> {
        self.select_shape(count, within, if partial { Shape::Partial } else { Shape::Any })
    }

    fn select_shape(&mut self, count: u64, within: &str, shape: Shape) -> Result<String, Refusal> {
        let selection = Selection { count, within: ranges(within), shape };
        let peeked = self.ledger().peek(&selection, self.state.now()).map(Grants::into_vec);
        let grants = self.grants(Action::Allocate(selection, None));
        assert_eq!(peeked, grants, "a peek foretells the allocation");
        Ok(text(grants?.into_iter().map(Grant::extent)))
    }

    fn allocate(&mut self, count: u64) -> Result<String, Refusal> {
        self.select(count, "", false)
    }

    fn free(&mut self, handles: &str) -> Result<Outcome, Refusal> {
        self.run(Action::Free(named(handles)))
    }

    fn wait(&mut self, duration: Duration) {
        let end = self.state.now() + duration;
        while let Some(expiry) = self.state.next_expiry().filter(|&expiry| expiry < end) {
            self.state.advance(expiry, &mut Vec::new());
            self.state.lapse_leases(&mut Vec::new());
        }
        self.state.advance(end, &mut Vec::new());
        self.state.lapse_leases(&mut Vec::new());
    }

    fn ledger(&self) -> &Ledger {
        self.state.ledger("it").unwrap()
    }

    fn list(&self, list: List) -> String {
        text(self.ledger().runs(list, Extent::ALL).map(|run| run.extent))
    }

    fn stats(&self) -> Stats {
        self.ledger().stats(self.state.now())
    }
}
