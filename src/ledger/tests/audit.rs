use std::num::NonZeroU64;

use super::*;
use crate::ledger::{
    format::change::Edit,
    lists::LedgerId,
    objects::{bindings::Rebinding, owners::OwnerId},
};

#[test]
fn edits_that_no_rule_would_make_are_found_by_the_audit() {
    let handle = |number| NonZeroU64::new(number).unwrap();
    let parent = |child, parent| {
        let (handle, parent) = (handle(child), Some(Link::new(parent, 1)));
        Edit::Bind(Box::new(Rebinding { handle, key: None, value: None, parent }))
    };
    let own = Edit::Own(Some(OwnerId(0)), ranges("3-4").into());
    for (edits, fault) in [
        (vec![Edit::AddOwner("node".into()), own], "an owned handle is not allocated"),
        (vec![Edit::AddOwner("\n".into())], "an owner's name is not allowed"),
        (vec![parent(4, 1)], "a bound handle is not allocated"),
        (vec![Edit::SetReferences(handle(1), 0)], "has no references"),
        (vec![parent(1, 1)], "its own ancestor"),
        (vec![parent(1, 2), parent(2, 3), parent(3, 2)], "its own ancestor"),
    ] {
        let mut bench = Bench::new("1-100", lowest_first(0));
        bench.allocate(3).unwrap();
        let changes: Vec<_> =
            edits.into_iter().map(|edit| Change::Edit(LedgerId(0), edit)).collect();
        bench.state.replay(LedgerTime::START, &changes).unwrap();
        let found = bench.state.audit().unwrap_err().to_string();
        assert!(found.ends_with(fault), "{found}");
    }
}
