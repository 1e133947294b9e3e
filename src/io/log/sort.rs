//! Sorts a log of any length in two passes, holding only as much as is out of order.
//!
//! The first pass notes the earliest stamp of each block. In the second, whatever is earlier than
//! all the blocks still to come can go. A log of one block needs no second pass.

use std::cmp::Ordering;
use std::collections::VecDeque;

const BLOCK_ITEMS: usize = if cfg!(test) { 64 } else { 65_536 };

pub(super) trait Stamped {
    fn stamp(&self) -> f64;

    /// Decides between equal stamps. By default they keep their order.
    fn break_tie(&self, _other: &Self) -> Ordering {
        Ordering::Equal
    }
}

/// The first pass.
pub(super) struct Survey<T> {
    first_block: Vec<T>,
    earliest_by_block: Vec<f64>,
    count: usize,
}

impl<T: Stamped> Survey<T> {
    pub(super) fn new() -> Self {
        Self { first_block: Vec::new(), earliest_by_block: Vec::new(), count: 0 }
    }

    pub(super) fn add(&mut self, item: T) {
        match self.earliest_by_block.get_mut(self.count / BLOCK_ITEMS) {
            Some(earliest) => *earliest = earlier(*earliest, item.stamp()),
            None => self.earliest_by_block.push(item.stamp()),
        }
        if self.count < BLOCK_ITEMS {
            self.first_block.push(item);
        }
        self.count += 1;
    }

    pub(super) fn first_block(&self) -> &[T] {
        &self.first_block
    }

    pub(super) fn into_sorter(mut self) -> Sorter<T> {
        for block in (1..self.earliest_by_block.len()).rev() {
            self.earliest_by_block[block - 1] =
                earlier(self.earliest_by_block[block - 1], self.earliest_by_block[block]);
        }
        let mut sorter = Sorter {
            held: self.first_block.into(),
            ready: 0,
            earliest_from_block: self.earliest_by_block,
            fed: 0,
            count: self.count,
        };
        if self.count <= BLOCK_ITEMS {
            sorter.finish();
        } else {
            sorter.held.clear();
        }
        sorter
    }
}

fn earlier(first: f64, second: f64) -> f64 {
    std::cmp::min_by(first, second, f64::total_cmp)
}

/// The second pass: `feed` it the same items again for as long as it `is_hungry`.
pub(super) struct Sorter<T> {
    held: VecDeque<T>,
    /// How many at the front of `held` are in their final place.
    ready: usize,
    earliest_from_block: Vec<f64>,
    fed: usize,
    count: usize,
}

impl<T: Stamped> Sorter<T> {
    pub(super) fn count(&self) -> usize {
        self.count
    }

    pub(super) fn is_hungry(&self) -> bool {
        self.fed < self.count
    }

    pub(super) fn feed(&mut self, item: T) {
        self.held.push_back(item);
        self.fed += 1;
        if !self.is_hungry() {
            self.finish();
        } else if self.fed.is_multiple_of(BLOCK_ITEMS) {
            self.sort();
            let horizon = self.earliest_from_block[self.fed / BLOCK_ITEMS];
            self.ready = self.held.partition_point(|item| item.stamp().total_cmp(&horizon).is_lt());
        }
    }

    /// Releases all that is held, even if the log has shrunk since the first pass.
    pub(super) fn finish(&mut self) {
        self.sort();
        (self.ready, self.fed) = (self.held.len(), self.count);
    }

    pub(super) fn pop(&mut self) -> Option<T> {
        self.ready = self.ready.checked_sub(1)?;
        self.held.pop_front()
    }

    fn sort(&mut self) {
        let by_stamp = |a: &T, b: &T| a.stamp().total_cmp(&b.stamp());
        let items = self.held.make_contiguous();
        // Most logs are in order but for their ties, which are cheaper to settle one by one.
        if !items.is_sorted_by(|a, b| by_stamp(a, b).is_le()) {
            items.sort_by(by_stamp);
        }
        items.chunk_by_mut(|a, b| by_stamp(a, b).is_eq()).for_each(|tie| tie.sort_by(T::break_tie));
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    impl Stamped for (u16, usize) {
        fn stamp(&self) -> f64 {
            self.0.into()
        }
    }

    /// The items as they come out, and the most that were held at once.
    fn sorted(items: &[(u16, usize)]) -> (Vec<(u16, usize)>, usize) {
        let mut survey = Survey::new();
        items.iter().for_each(|item| survey.add(*item));
        let (mut sorter, mut again) = (survey.into_sorter(), items.iter());
        let (mut output, mut most_held) = (Vec::new(), 0);
        while sorter.is_hungry() {
            sorter.feed(*again.next().unwrap());
            most_held = most_held.max(sorter.held.len());
            output.extend(std::iter::from_fn(|| sorter.pop()));
        }
        output.extend(std::iter::from_fn(|| sorter.pop()));
        (output, most_held)
    }

    proptest! {
        #![proptest_config(crate::io::log::fuzz::seeded(64))]

        #[test]
        fn equals_a_stable_sort(stamps in prop::collection::vec(0..200u16, 0..400)) {
            let mut items: Vec<_> = stamps.into_iter().zip(0..).collect();
            let (output, _) = sorted(&items);
            items.sort();
            prop_assert_eq!(output, items);
        }
    }

    #[test]
    fn a_nearly_sorted_log_is_not_held_whole() {
        let items: Vec<_> = (0..10_000u16).map(|index| (index + index % 7 * 3, 0)).collect();
        let (output, most_held) = sorted(&items);
        assert!(output.is_sorted() && output.len() == items.len());
        assert!(most_held < 2 * BLOCK_ITEMS);
    }
}
