//! A run under another theory, and how much better than the leader it explains the inputs.

use std::collections::BTreeMap;

use super::journal::{Entry, Journal};
use super::run::Run;
use crate::math::loss::DECISIVE_COST;

/// Wrong wiring starts at these odds against it.
const REWIRING_COST: f64 = DECISIVE_COST;

const SECOND_LINK_COST: f64 = DECISIVE_COST;
const LUCK_FACTOR: f64 = 5.0;

pub(super) struct Rival {
    pub run: Run,
    /// The next entry to compare.
    next: usize,
    gain: f64,
    /// The part of the gain that a fault of one link would explain, by node.
    excusable: BTreeMap<usize, f64>,
}

impl Rival {
    /// The two are compared from the entry with this number on. Wiring must explain the whole flight.
    pub(super) fn new(run: Run, leader: &Run, since: usize) -> Self {
        let [theirs, ours] =
            [leader, &run].map(|it| REWIRING_COST * f64::from(it.theory.rewiring.is_some()));
        let since = if run.theory.rewiring == leader.theory.rewiring { since } else { 0 };
        Self { run, next: since, gain: theirs - ours, excusable: BTreeMap::new() }
    }

    pub(super) fn is_abreast(&self, journal: &Journal) -> bool {
        self.run.state.next == journal.numbers().end
    }

    /// Until it has caught up, the trouble that it explains may still be ahead of it. A run with every
    /// input may yet recover from bad luck, and is given up only when it is far behind.
    pub(super) fn has_lost(&self, by: f64, journal: &Journal) -> bool {
        match self.run.theory.left_out() {
            None => self.gain() < -LUCK_FACTOR * by,
            Some(_) => self.gain() < -by && self.is_abreast(journal),
        }
    }

    /// Takes entries, and counts them off the budget.
    pub(super) fn catch_up(&mut self, leader: &Run, journal: &Journal, budget: &mut usize) {
        while !self.is_abreast(journal) && *budget > 0 {
            _ = self.run.step(journal);
            *budget -= 1;
        }
        for number in
            self.next.max(journal.numbers().start).max(self.run.first())..self.run.state.next
        {
            self.compare(number, leader, journal);
            self.next = number + 1;
        }
    }

    fn compare(&mut self, number: usize, leader: &Run, journal: &Journal) {
        let (Some(theirs), Some(ours)) = (leader.cost(number), self.run.cost(number)) else {
            return;
        };
        let predicted = theirs.predicted.zip(ours.predicted).map(|(theirs, ours)| theirs - ours);
        let weight = f64::from(theirs.weight);
        let gain = weight * f64::from(predicted.unwrap_or(0.0) + theirs.other - ours.other);
        self.gain += gain;
        if let Entry::Range(range) = journal.entry(number) {
            *self.excusable.entry(range.ends.1).or_default() +=
                gain * f64::from(theirs.is_excusable);
        }
    }

    /// Twice the logarithm of the odds, against the leader with its worst link or two left out.
    pub(super) fn gain(&self) -> f64 {
        let worst =
            |[first, second]: [f64; 2], it: &f64| [first.max(*it), second.max(first.min(*it))];
        let [first, second] = self.excusable.values().fold([0.0; 2], worst);
        self.gain - first - (second - SECOND_LINK_COST).max(0.0)
    }
}
