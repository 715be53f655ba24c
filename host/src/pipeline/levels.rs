//! A queue with a line for each priority. Higher is served first, and lower never starves.

use std::collections::VecDeque;

use crate::message::Priority;

/// A line is served after this many from higher ones.
pub(crate) const PATIENCE: u8 = 15;

/// A set of priorities.
pub(crate) type Mask = u8;

pub(super) fn bit(priority: Priority) -> Mask {
    1 << priority as u8
}

pub(crate) struct Levels<T> {
    lines: [VecDeque<T>; 4],
    passed_over: [u8; 4],
    filled: Mask,
}

impl<T> Default for Levels<T> {
    fn default() -> Self {
        Self { lines: Default::default(), passed_over: [0; 4], filled: 0 }
    }
}

impl<T> Levels<T> {
    /// The lines that are not empty.
    pub fn filled(&self) -> Mask {
        self.filled
    }

    pub fn is_empty(&self) -> bool {
        self.filled == 0
    }

    pub fn len(&self) -> usize {
        self.lines.iter().map(VecDeque::len).sum()
    }

    pub fn len_of(&self, priority: Priority) -> usize {
        self.lines[priority as usize].len()
    }

    pub fn highest(&self) -> Option<Priority> {
        self.filled.checked_ilog2().map(|level| Priority::ALL[level as usize])
    }

    #[inline]
    pub fn push(&mut self, priority: Priority, item: T) {
        self.lines[priority as usize].push_back(item);
        self.filled |= bit(priority);
    }

    #[inline]
    pub fn pop(&mut self) -> Option<T> {
        let mut level = self.filled.checked_ilog2()? as usize;
        if !self.filled.is_power_of_two() {
            let lower = (0..level).filter(|lower| self.filled & (1 << lower) != 0);
            level = lower.clone().find(|&it| self.passed_over[it] >= PATIENCE).unwrap_or(level);
            lower.for_each(|it| self.passed_over[it] = self.passed_over[it].saturating_add(1));
        }
        self.passed_over[level] = 0;
        let item = self.lines[level].pop_front();
        if self.lines[level].is_empty() {
            self.filled &= !(1 << level);
        }
        item
    }

    /// Takes each line of `other` whose own is empty, and answers which.
    pub fn take_from(&mut self, other: &mut Self) -> Mask {
        let moved = other.filled & !self.filled;
        for level in (0..4).filter(|level| moved & (1 << level) != 0) {
            std::mem::swap(&mut self.lines[level], &mut other.lines[level]);
        }
        self.filled |= moved;
        other.filled &= !moved;
        moved
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn higher_goes_first_each_line_in_order_and_none_starves() {
        let mut levels = Levels::default();
        for n in 0..200 {
            Priority::ALL.into_iter().for_each(|priority| levels.push(priority, (priority, n)));
        }
        let served: Vec<_> = std::iter::from_fn(|| levels.pop()).collect();
        assert_eq!(served.len(), 800);
        assert!(served[..15].iter().all(|(priority, _)| *priority == Priority::Critical));
        let mut ends = Vec::new();
        for priority in Priority::ALL {
            let places: Vec<_> = (0..800).filter(|&at| served[at].0 == priority).collect();
            assert!(places.iter().map(|&at| served[at].1).eq(0..200));
            assert!(places[0] < 20 && places.windows(2).all(|two| two[1] - two[0] < 20));
            ends.push(places[199]);
        }
        assert!(ends.iter().rev().is_sorted(), "{ends:?}");
    }
}
