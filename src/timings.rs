//! The last eight durations of an operation, from which its timeouts are derived.

use std::time::Duration;

const KEPT: usize = 8;

#[derive(Clone, Copy, Debug, Default)]
pub struct Timings {
    recent: [Duration; KEPT],
    count: usize,
}

impl Timings {
    pub fn note(&mut self, took: Duration) {
        self.recent[self.count % KEPT] = took;
        self.count += 1;
    }

    /// The second longest, so that one pause stretches no limit. With one timing, that one.
    pub fn usual(mut self) -> Duration {
        self.recent.sort_unstable();
        self.recent[KEPT - self.count.clamp(1, 2)]
    }

    pub fn longest(self) -> Duration {
        self.recent.into_iter().max().unwrap_or_default()
    }

    /// Zero until there are eight timings.
    pub fn shortest(self) -> Duration {
        self.recent.into_iter().min().unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_pause_is_not_usual_and_old_timings_are_forgotten() {
        let mut timings = Timings::default();
        let mut after = |millis: &[u64]| {
            for &took in millis {
                timings.note(Duration::from_millis(took));
            }
            [timings.shortest(), timings.usual(), timings.longest()].map(|it| it.as_millis())
        };
        assert_eq!(after(&[]), [0, 0, 0]);
        assert_eq!(after(&[900]), [0, 900, 900]);
        assert_eq!(after(&[3, 2]), [0, 3, 900]);
        assert_eq!(after(&[600; KEPT]), [600, 600, 600]);
    }
}
