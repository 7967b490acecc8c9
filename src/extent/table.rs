//! Byte records by number, packed into the same copy-on-write pages as extents are.
//!
//! A record costs ten bytes beyond its own, where a node of a persistent tree and an allocation of
//! its own would cost about ninety.

use std::{iter, ops::RangeInclusive};

use itertools::Itertools;

use super::index::{Cursor, PageIndex};
use crate::sizes;

/// A smaller page takes in the next one.
fn min_page_bytes() -> usize {
    sizes::TABLE_PAGE_BYTES.get() / 4
}

/// A record's number (8 bytes), then its length (2).
const HEADER_BYTES: usize = 10;

/// `clone` is O(1).
#[derive(Clone, Default)]
pub struct Table(PageIndex);

/// A number and its record.
type Entry<'a> = (u64, &'a [u8]);

/// The first entry of `page`, and the rest of the page.
fn split_first(page: &[u8]) -> Option<(Entry<'_>, &[u8])> {
    let (number, rest) = page.split_first_chunk()?;
    let (length, rest) = rest.split_first_chunk()?;
    let (record, rest) = rest.split_at_checked(u16::from_le_bytes(*length).into())?;
    Some(((u64::from_le_bytes(*number), record), rest))
}

/// The part of `page` that starts at the first record numbered `number` or higher.
fn seek(mut page: &[u8], number: u64) -> &[u8] {
    while let Some((_, rest)) = split_first(page).filter(|((found, _), _)| *found < number) {
        page = rest;
    }
    page
}

fn append(page: &mut Vec<u8>, number: u64, record: &[u8]) {
    if !record.is_empty() {
        let length = u16::try_from(record.len()).expect("records are under 64 KiB");
        page.extend_from_slice(&number.to_le_bytes());
        page.extend_from_slice(&length.to_le_bytes());
        page.extend_from_slice(record);
    }
}

impl Table {
    pub fn get(&self, number: u64) -> Option<&[u8]> {
        let ((found, record), _) = split_first(seek(self.0.seek(number)?.bytes(), number))?;
        (found == number).then_some(record)
    }

    /// Lowest number first.
    pub fn range(&self, numbers: RangeInclusive<u64>) -> impl Iterator<Item = Entry<'_>> {
        let (first, last) = numbers.into_inner();
        let mut page = self.0.seek(first);
        let mut unread = page.map_or(&[][..], |page| seek(page.bytes(), first));
        iter::from_fn(move || {
            if unread.is_empty() {
                page = page?.after();
                unread = page?.bytes();
            }
            let (entry, rest) = split_first(unread).filter(|((number, _), _)| *number <= last)?;
            unread = rest;
            Some(entry)
        })
    }

    /// Stores `record`, which must be under 64 KiB. An empty one is a removal.
    pub fn set(&mut self, number: u64, record: &[u8]) {
        let page = self.0.seek(number);
        let old = page.map_or(&[][..], Cursor::bytes);
        let from = seek(old, number);
        let replaced = split_first(from).filter(|((found, _), _)| *found == number);

        let mut new = Vec::with_capacity(old.len() + HEADER_BYTES + record.len());
        new.extend_from_slice(&old[..old.len() - from.len()]);
        append(&mut new, number, record);
        new.extend_from_slice(replaced.map_or(from, |(_, rest)| rest));

        let shrunk = new.len() < old.len().min(min_page_bytes());
        let next = page.filter(|_| shrunk).and_then(Cursor::after);
        new.extend_from_slice(next.map_or(&[], Cursor::bytes));
        let mut stale = [page, next].map(|page| page.map(Cursor::key));
        self.put_pages(&new, &mut stale);
        for key in stale.into_iter().flatten() {
            self.0.remove(key);
        }
    }

    /// Makes the table again in one pass. `edit` adds to its last argument what a record becomes.
    pub fn rewrite(&mut self, mut edit: impl FnMut(u64, &[u8], &mut Vec<u8>)) {
        let (mut builder, mut record) = (TableBuilder::default(), Vec::new());
        for (number, before) in self.range(0..=u64::MAX) {
            record.clear();
            edit(number, before, &mut record);
            builder.push(number, &record);
        }
        *self = builder.finish();
    }

    /// The numbers whose records are not the same in both. Its cost follows the pages that they do not
    /// share. `None` if those are more than `most`.
    pub fn differences(&self, other: &Self, most: u64) -> Option<Vec<u64>> {
        let [own, others] = self.0.unshared(&other.0, most)?.map(|pages| {
            let entries = |page| iter::successors(split_first(page), |it| split_first(it.1));
            pages.into_iter().flat_map(entries).map(|(entry, _)| entry)
        });
        let pairs = own.merge_join_by(others, |a, b| a.0.cmp(&b.0));
        let changed = pairs.filter(|pair| pair.as_ref().both().is_none_or(|(a, b)| a != b));
        Some(changed.map(|pair| pair.into_left().0).collect())
    }

    /// Stores `records` as one page or, if they are too long, as several. `stale` has the keys of
    /// the pages that they replace, and loses those that are overwritten.
    fn put_pages(&mut self, records: &[u8], stale: &mut [Option<u64>; 2]) {
        let Some(((key, _), mut upper)) = split_first(records) else { return };
        if records.len() <= sizes::TABLE_PAGE_BYTES.get() || upper.is_empty() {
            *stale = stale.map(|old| old.filter(|&old| old != key));
            self.0.insert(key, 0, records.into());
            return;
        }
        while let Some((_, rest)) = split_first(upper).filter(|it| it.1.len() * 2 >= records.len())
        {
            upper = rest;
        }
        self.put_pages(&records[..records.len() - upper.len()], stale);
        self.put_pages(upper, stale);
    }
}

/// Builds a table from records that arrive in order, far faster than setting them.
#[derive(Default)]
pub struct TableBuilder {
    table: Table,
    page: Vec<u8>,
}

impl TableBuilder {
    /// `number` must be above the last.
    pub fn push(&mut self, number: u64, record: &[u8]) {
        append(&mut self.page, number, record);
        if self.page.len() >= sizes::TABLE_PAGE_BYTES.get() * 3 / 4 {
            self.table.put_pages(&self.page, &mut [None; 2]);
            self.page.clear();
        }
    }

    pub fn finish(mut self) -> Table {
        self.table.put_pages(&self.page, &mut [None; 2]);
        self.table
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use rand::{RngExt, SeedableRng, rngs::SmallRng};

    use super::*;

    #[test]
    fn a_table_matches_an_ordered_map_and_its_clones_stay_as_they_were() {
        let (mut table, mut map) = (Table::default(), BTreeMap::new());
        let mut rng = SmallRng::seed_from_u64(1);
        for step in 0..20_000_u32 {
            let (before, expected_before) = (table.clone(), map.clone());
            let mut number = || rng.random_range(0..200_u64).wrapping_sub(100);
            let (edited, first, last) = (number(), number(), number());
            // It fills and drains in turn.
            let fills = rng.random_ratio(if step / 2000 % 2 == 0 { 9 } else { 1 }, 10);
            let longest = if rng.random_ratio(1, 10) { 200 } else { 12 };
            let record = vec![step as u8; usize::from(fills) * rng.random_range(1..longest)];
            table.set(edited, &record);
            map.insert(edited, record);
            map.retain(|_, record| !record.is_empty());

            let window = first.min(last)..=first.max(last);
            for (table, map) in [(&table, &map), (&before, &expected_before)] {
                assert_eq!(table.get(edited), map.get(&edited).map(Vec::as_slice));
                let expected = map.range(window.clone()).map(|(&number, it)| (number, &it[..]));
                assert!(table.range(window.clone()).eq(expected));
            }
        }
    }
}
