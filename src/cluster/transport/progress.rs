//! What a leader knows of a follower: how far it is, and how it has been answering.

use std::time::{Duration, Instant};

use crate::cluster::Vote;

/// A follower that has not answered for this long may be paused with a renewal in its sockets.
const OUT_OF_TOUCH: Duration = Duration::from_millis(150);
/// For how long that puts lapses off. By then its clients have had time to find another member.
const LAPSE_PATIENCE: Duration = Duration::from_secs(10);

/// How a follower has been answering its leader.
#[derive(Clone, Copy, Default)]
pub struct Contact {
    pub last: Option<Instant>,
    /// When it last answered again after a silence, and since when such silences have followed each
    /// other without a calm in between.
    trouble: Option<(Instant, Instant)>,
}

impl Contact {
    pub fn note_answer(&mut self, now: Instant) {
        if let Some(last) = self.last.replace(now).filter(|&last| now - last > OUT_OF_TOUCH) {
            self.trouble = Some((now, self.troubled_since(last).unwrap_or(last)));
        }
    }

    fn troubled_since(&self, now: Instant) -> Option<Instant> {
        self.trouble.filter(|&(back, _)| now - back < OUT_OF_TOUCH).map(|(_, since)| since)
    }

    /// Whether it is silent, or has only just come back. One that stays so does not count.
    pub fn may_hold_a_renewal(&self, now: Instant) -> bool {
        let Some(last) = self.last else { return false };
        let since = match now - last > OUT_OF_TOUCH {
            true => self.troubled_since(last).or(Some(last)),
            false => self.troubled_since(now),
        };
        since.is_some_and(|since| now - since < LAPSE_PATIENCE)
    }
}

/// What a follower has told this member as its leader.
#[derive(Default)]
pub struct Progress {
    /// The last index that it has, under this vote.
    acknowledged: Option<(Vote, u64)>,
    /// The last index of a snapshot that is on its way.
    pub installing: Option<u64>,
}

impl Progress {
    pub fn acknowledged(&self, vote: Vote) -> Option<u64> {
        self.acknowledged.filter(|it| it.0 == vote).map(|it| it.1)
    }

    pub fn acknowledge(&mut self, vote: Vote, index: u64) {
        if self.acknowledged.is_none_or(|it| it.0 <= vote) {
            let index = index.max(self.acknowledged(vote).unwrap_or(0));
            self.acknowledged = Some((vote, index));
        }
    }

    /// The entries after this one are still wanted.
    pub fn reached(&self) -> Option<u64> {
        self.acknowledged.map(|it| it.1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_follower_puts_lapses_off_while_silent_or_just_back_but_not_for_ever() {
        let (start, mut contact) = (Instant::now(), Contact::default());
        let at = |millis| start + Duration::from_millis(millis);
        let holds = |contact: Contact, millis| contact.may_hold_a_renewal(at(millis));
        contact.note_answer(at(0));
        assert_eq!(
            [100, 200, 9000, 10_000].map(|it| holds(contact, it)),
            [false, true, true, false]
        );
        contact.note_answer(at(3000));
        contact.note_answer(at(3100));
        assert_eq!([3100, 3200].map(|it| holds(contact, it)), [true, false]);

        // A far member is always between two answers.
        for millis in (3400..20_000).step_by(300) {
            contact.note_answer(at(millis));
        }
        assert_eq!([19_950, 20_150].map(|it| holds(contact, it)), [false, false]);
    }
}
