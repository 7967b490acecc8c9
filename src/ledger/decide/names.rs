//! What a ledger, an owner or an export may be called. `kind` says which of them a name is for.

use unicode_width::UnicodeWidthChar;

use crate::ledger::{MAX_NAME_BYTES, Refusal};

/// The letters that show nothing wherever they stand: the four Hangul fillers, which are all the
/// default-ignorable letters and digits of Unicode 17, and the two blank hieroglyphs.
const BLANK_LETTERS: [char; 6] =
    ['\u{115f}', '\u{1160}', '\u{3164}', '\u{ffa0}', '\u{13441}', '\u{13442}'];

/// Names in existing stores and access files must pass this, so it can never become stricter.
pub fn check_name(kind: &'static str, name: &str) -> Result<(), Refusal> {
    let allowed = |c: char| c.is_alphanumeric() || "._-+:/@".contains(c);
    if (1..=MAX_NAME_BYTES).contains(&name.len()) && name.chars().all(allowed) {
        Ok(())
    } else {
        Err(Refusal::BadName(kind, name.into()))
    }
}

/// Only for a name that is about to be given. One that exists must stay usable.
pub fn check_visible(kind: &'static str, name: &str) -> Result<(), Refusal> {
    // A mark shows on the letter before it, and the first has none.
    let bare_mark = name.chars().next().filter(|first| first.width() == Some(0));
    match bare_mark.or_else(|| name.chars().find(|letter| BLANK_LETTERS.contains(letter))) {
        Some(letter) => Err(Refusal::InvisibleName(kind, name.into(), letter)),
        None => Ok(()),
    }
}
