//! Who is calling, and what they may do.

mod authenticator;
mod callers;
pub mod expiry;
mod tls;

use std::{collections::BTreeSet, fmt};

pub use authenticator::{AuthContext, Authenticator, CALLER_KEY, Credential, Peer, Port};
use tonic::Status;

use super::messages::status::refuse;
use crate::{
    ledger::{Action, Actor, BindingAction, OwnerAction, Request},
    proto::ErrorReason,
};

/// A node may do all that a reader may, and an admin all that a node may. A member is none of them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Role {
    /// Another server of the cluster. It replicates, and forwards the calls of others.
    Member,
    Reader,
    Node,
    Admin,
}

/// What a call asks of its caller.
#[derive(Clone, Copy)]
pub enum Permission {
    Member,
    Reader,
    Node,
    /// An admin, or a node that has been trusted with the signing keys.
    Keys,
    Admin,
}

#[derive(Debug)]
pub struct Caller {
    /// `None` on a server with no access file.
    pub name: Option<String>,
    role: Role,
    /// `None` for all of them.
    ledgers: Option<BTreeSet<String>>,
    /// The only owner that it may act as.
    pub owner: Option<String>,
    has_keys: bool,
}

impl Caller {
    pub fn anyone() -> Self {
        Self { name: None, role: Role::Admin, ledgers: None, owner: None, has_keys: true }
    }

    fn denied(&self, why: String) -> Status {
        let name = self.name.as_deref().unwrap_or_default();
        refuse(ErrorReason::PermissionDenied, format!("caller {name:?} {why}"))
    }

    pub fn require(&self, permission: Permission) -> Result<(), Status> {
        let (is_met, wanted) = match permission {
            Permission::Member => {
                (self.role == Role::Member || self.name.is_none(), "the member role")
            }
            Permission::Reader => (self.role >= Role::Reader, "the reader, node or admin role"),
            Permission::Node => (self.role >= Role::Node, "the node or admin role"),
            Permission::Keys => {
                (self.role == Role::Admin || self.has_keys, "the admin role, or keys = true")
            }
            Permission::Admin => (self.role == Role::Admin, "the admin role"),
        };
        if is_met {
            Ok(())
        } else {
            let article = if self.role == Role::Admin { "an" } else { "a" };
            Err(self.denied(format!("is {article} {}, and this needs {wanted}", self.role)))
        }
    }

    pub fn sees(&self, ledger: &str) -> bool {
        self.ledgers.as_ref().is_none_or(|ledgers| ledgers.contains(ledger))
    }

    /// The refusal is the same whether or not the ledger exists.
    pub fn require_ledger(&self, ledger: &str) -> Result<(), Status> {
        match self.sees(ledger) {
            true => Ok(()),
            false => Err(self
                .denied(format!("is limited to other ledgers than {ledger:?}; name one of those"))),
        }
    }

    /// Checks what a change asks beyond its call's permission, and confines it to the caller's owner.
    pub fn admit(&self, request: &mut Request) -> Result<(), Status> {
        if self.role == Role::Admin {
            return Ok(());
        }

        let is_forced = request.owner.as_ref().is_some_and(|actor| actor.is_forced);
        let is_running = request.owner.as_ref().is_some_and(|actor| actor.incarnation > 0);
        let needs_admin = match &request.action {
            Action::Claim { adopt, .. } => *adopt,
            // It would get round its quota, and could use up another's.
            Action::Owner(OwnerAction::Transfer { to, .. }) if self.owner.is_some() => {
                *to != self.owner
            }
            // Anyone can read an incarnation, so only a caller's limit shows that these are its
            // own.
            Action::Owner(
                OwnerAction::ReleaseAll | OwnerAction::Transfer { handles: None, .. },
            ) => !is_running || self.owner.is_none(),
            _ => false,
        };
        if is_forced || needs_admin {
            self.require(Permission::Admin)?;
        }

        let Some(own) = &self.owner else { return Ok(()) };
        let actor = request.owner.get_or_insert_with(|| Actor::unstarted(own));
        if actor.name != *own {
            return Err(
                self.denied(format!("may act only as owner {own:?}, not as {:?}", actor.name))
            );
        }
        if let Action::Binding(action) = &mut request.action
            && let BindingAction::GetOrAllocate { signing: Some(signing), .. } = &mut **action
        {
            signing.confined_to = Some(own.clone());
        }
        Ok(())
    }
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Member => "member",
            Self::Reader => "reader",
            Self::Node => "node",
            Self::Admin => "admin",
        })
    }
}
