//! Creating, updating and deleting exports.

use super::{Decision, check_name, check_visible, done};
use crate::{
    ledger::{
        Export, ExportAction, Ledger, NewRules, Refusal,
        format::change::Edit,
        objects::exports::{MAX_EXPORTS, MAX_NETWORKS},
    },
    token::Scope,
};

impl Ledger {
    pub(super) fn decide_export(&self, name: &str, action: &ExportAction) -> Decision {
        check_name("export", name)?;
        let (number, rules) = match action {
            ExportAction::Create(rules) => (self.next_export_number(name)?, rules),
            ExportAction::Update(rules) => (self.export(name)?.number, rules),
            ExportAction::Delete => return done(Edit::DeleteExport(self.export(name)?.number)),
        };
        let NewRules { root, networks, read_only, subtree_check } = *rules.clone();
        if networks.len() > MAX_NETWORKS {
            return Err(Refusal::Limit("networks in an export", MAX_NETWORKS as u64, "join some"));
        }
        // The other rules must be open to change after the root has been freed.
        let kept =
            self.exports.named(name).map(|old| old.root).filter(|old| root == old.grant().into());
        let (name, root) = (name.into(), kept.map_or_else(|| self.object(root), Ok)?);
        let export = Export { number, name, root, networks, read_only, subtree_check };
        done(Edit::PutExport(Box::new(export)))
    }

    fn next_export_number(&self, name: &str) -> Result<u32, Refusal> {
        if self.exports.named(name).is_some() {
            Err(Refusal::ExportExists(name.into()))
        } else if self.exports.count() >= MAX_EXPORTS {
            Err(Refusal::Limit("exports", MAX_EXPORTS as u64, "delete one first"))
        } else if self.exports.last_number >= Scope::MAX_NUMBER {
            let limit = Scope::MAX_NUMBER.into();
            Err(Refusal::Limit("exports in a ledger's life", limit, "use another ledger"))
        } else {
            check_visible("export", name)?;
            Ok(self.exports.last_number + 1)
        }
    }
}
