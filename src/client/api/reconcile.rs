//! Stating what an owner uses, in as many calls as that takes.

use super::reports::read_extents;
use crate::{
    client::{Error, Owner, Pool, PoolOptions, Result},
    extent::{Extent, Named},
    proto::{self, messages},
    sizes,
};

/// What a reconciliation did, or would do.
///
/// The counts are exact. A list is cut short if it would be over 1,024 extents longer than the list
/// of handles in use.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Reconciled {
    /// How many handles the owner held and did not use.
    pub freed: u64,
    /// Those handles, lowest first.
    pub freed_extents: Vec<Extent>,
    /// How many handles it said that it uses, and does not hold with that generation. It must
    /// stop using them. One that it has held since its start with another generation is freed, and
    /// counts in `freed` as well.
    pub missing: u64,
    /// Those handles, lowest first.
    pub missing_extents: Vec<Extent>,
}

/// Sorts them, and joins the neighbours and repeats that have one generation. Refuses a handle that
/// is stated with two.
fn joined_by_generation(mut in_use: Vec<Named>) -> Result<Vec<Named>> {
    in_use.sort_unstable_by_key(|named| named.extent);
    in_use.dedup_by(|next, kept| match kept.extent.join(next.extent) {
        Some(both) if kept.generation == next.generation => {
            kept.extent = both;
            true
        }
        _ => false,
    });
    match in_use.windows(2).find(|pair| pair[0].extent.last >= pair[1].extent.first) {
        Some(pair) => Err(Error::invalid(format!(
            "handle {} is stated with two generations; state only the one in use",
            pair[1].extent.first
        ))),
        None => Ok(in_use),
    }
}

/// Windows that cover every handle there is, each with its part of `in_use`.
fn windows(in_use: &[Named]) -> Vec<(Extent, &[Named])> {
    let (mut windows, mut first, mut rest) = (Vec::new(), 1, in_use);
    while let Some((part, later @ [next, ..])) =
        rest.split_at_checked(sizes::RECONCILE_WINDOW_EXTENTS.get())
    {
        windows.push((Extent { first, last: next.extent.first - 1 }, part));
        (first, rest) = (next.extent.first, later);
    }
    windows.push((Extent { first, last: u64::MAX }, rest));
    windows
}

impl Owner {
    /// Frees what the owner held when it was [started](Self::start), but for `in_use`.
    ///
    /// Handles that it has got since are never freed, so it may already be serving. Gather
    /// `in_use` after the start. If this fails, repeat it with the same handles. Once it has
    /// succeeded, it frees nothing more until the next start.
    ///
    /// On a ledger that is paused after a restore, the handles of `in_use` become the owner's,
    /// with the generations given.
    pub async fn reconcile(
        &self,
        in_use: impl IntoIterator<Item = impl Into<Named>>,
    ) -> Result<Reconciled> {
        self.send_windows(in_use.into_iter().map(Into::into).collect(), false).await
    }

    /// What [`reconcile`](Self::reconcile) would do, with nothing changed. With no incarnation,
    /// what it would do after a start.
    pub async fn reconcile_dry_run(
        &self,
        in_use: impl IntoIterator<Item = impl Into<Named>>,
    ) -> Result<Reconciled> {
        self.send_windows(in_use.into_iter().map(Into::into).collect(), true).await
    }

    /// Reconciles, which frees the stock that the pools of earlier incarnations left behind, and
    /// then makes a pool whose own stock the next incarnation will free in the same way.
    pub async fn open_pool(
        &self,
        in_use: impl IntoIterator<Item = impl Into<Named>>,
        options: PoolOptions,
    ) -> Result<(Pool, Reconciled)> {
        let reconciled = self.reconcile(in_use).await?;
        Ok((self.ledger.pool_with(options), reconciled))
    }

    async fn send_windows(&self, in_use: Vec<Named>, dry_run: bool) -> Result<Reconciled> {
        let (in_use, mut all) = (joined_by_generation(in_use)?, Reconciled::default());
        let connection = &self.ledger.connection;
        for (window, part) in windows(&in_use) {
            let (owner, incarnation) = self.ledger.actor()?;
            let request = proto::ReconcileRequest {
                ledger: self.ledger.name().into(),
                owner,
                incarnation,
                in_use: messages(part),
                window: Some(window.into()),
                dry_run,
                ..Default::default()
            };
            let reply = match dry_run {
                true => connection.read(request).await?,
                false => connection.change(request).await?,
            };
            all.freed = all.freed.saturating_add(reply.freed);
            all.missing = all.missing.saturating_add(reply.missing);
            all.freed_extents.extend(read_extents(&reply.freed_extents)?);
            all.missing_extents.extend(read_extents(&reply.missing_extents)?);
        }
        Ok(all)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Generation, Grant};

    fn stated(items: &[(&str, u64)]) -> Result<Vec<Named>> {
        let named = |&(text, generation): &(&str, u64)| {
            Grant::new(text.parse::<Extent>().unwrap(), Generation::new(generation).unwrap()).into()
        };
        joined_by_generation(items.iter().map(named).collect())
    }

    #[test]
    fn windows_cover_every_handle_once_whatever_the_order_and_repeats() {
        let in_use =
            stated(&[("30", 1), ("1", 1), ("9", 2), ("2-4", 1), ("3", 1), ("8", 1)]).unwrap();
        let text = |(window, part): (Extent, &[Named])| {
            format!(
                "{window}: {}",
                part.iter().map(|it| format!("{} ", it.extent)).collect::<String>()
            )
        };
        let found: Vec<String> = windows(&in_use).into_iter().map(text).collect();
        assert_eq!(found, ["1-8: 1-4 8 ", "9-18446744073709551615: 9 30 "]);
        assert_eq!(windows(&[]), [(Extent::ALL, &[][..])]);
    }

    #[test]
    fn a_handle_with_two_generations_is_refused() {
        let error = stated(&[("1-9", 1), ("5", 2)]).unwrap_err();
        assert!(error.to_string().starts_with("handle 5 is stated with two generations"));
    }
}
