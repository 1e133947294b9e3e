//! Which keys are estimated, and their places in a vector of unknowns. A key that is absent is fixed.

use std::ops::Range;

use super::key::{CORE_LEN, Home, Key, MOVING_LEN};
use super::values::{Core, Jacobian, Values};
use crate::math::Term;
use crate::types::config::Site;

/// The moving keys come first. In a planar problem no z has a place.
#[derive(Clone, Debug)]
pub(crate) struct Layout {
    /// Of the nodes, and of the vehicle.
    axes: [usize; 2],
    keys: Vec<(Key, Range<usize>)>,
    by_core: [Option<usize>; CORE_LEN],
    by_slot: Vec<Option<usize>>,
    /// How many of the keys move.
    moving_keys: usize,
    /// Places after the keys', for a second vehicle.
    spare: usize,
}

impl Layout {
    /// Of the moving keys alone.
    pub(crate) fn new(site: &Site) -> Self {
        Self::with_axes(
            [site.planar, site.is_grounded()].map(|is_flat| if is_flat { 2 } else { 3 }),
        )
    }

    fn with_axes(axes: [usize; 2]) -> Self {
        let mut layout = Self {
            axes,
            keys: Vec::new(),
            by_core: [None; CORE_LEN],
            by_slot: Vec::new(),
            moving_keys: 0,
            spare: 0,
        };
        Key::MOVING.into_iter().for_each(|key| _ = layout.push(key));
        layout
    }

    pub(crate) fn is_planar(&self) -> bool {
        self.axes[0] == 2
    }

    /// Whether the vehicle's z is fixed.
    pub(crate) fn is_grounded(&self) -> bool {
        self.axes[1] == 2
    }

    #[inline]
    pub(crate) fn len_of(&self, key: Key) -> usize {
        key.len(self.axes[usize::from(!matches!(key, Key::Node(_)))])
    }

    pub(crate) fn len(&self) -> usize {
        self.keys.last().map_or(0, |(_, range)| range.end) + self.spare
    }

    /// With room for the first keyframe of a leg, which outlasts the leg's sweep as a constant does.
    pub(crate) fn with_spare_keyframe(self) -> Self {
        Self { spare: self.moving_len(), ..self }
    }

    pub(crate) fn has_spare_keyframe(&self) -> bool {
        self.spare > 0
    }

    pub(crate) fn moving_len(&self) -> usize {
        self.keys[self.moving_keys - 1].1.end
    }

    /// Without the constants.
    pub(crate) fn vehicle(&self) -> Self {
        self.vehicle_with(|key| self.has(key))
    }

    /// The same, with those of `Key::OF_DRIVES` that are picked.
    pub(crate) fn vehicle_with(&self, is_picked: impl Fn(Key) -> bool) -> Self {
        let mut layout = Self::with_axes(self.axes);
        Key::OF_DRIVES.into_iter().filter(|it| is_picked(*it)).for_each(|key| _ = layout.push(key));
        layout
    }

    pub(crate) fn keys(&self) -> &[(Key, Range<usize>)] {
        &self.keys
    }

    /// The keys that do not move.
    pub(crate) fn constants(&self) -> &[(Key, Range<usize>)] {
        &self.keys[self.moving_keys..]
    }

    #[inline]
    pub(crate) fn range(&self, key: Key) -> Option<Range<usize>> {
        let start = match key.home() {
            Home::Core(range) => self.by_core[range.start],
            Home::Slot(slot) => *self.by_slot.get(slot)?,
        }?;
        Some(start..start + self.len_of(key))
    }

    pub(crate) fn has(&self, key: Key) -> bool {
        self.range(key).is_some()
    }

    /// The place of one of a `Core`'s numbers.
    #[inline]
    pub(crate) fn of_core(&self, index: usize) -> Option<usize> {
        self.by_core[index]
    }

    /// Each moving number's index in a `Core`, and its place.
    pub(crate) fn moving(&self) -> impl Iterator<Item = (usize, usize)> {
        (0..MOVING_LEN).filter_map(|index| Some((index, self.by_core[index]?)))
    }

    pub(crate) fn push(&mut self, key: Key) -> Range<usize> {
        let range = self.len()..self.len() + self.len_of(key);
        match key.home() {
            Home::Core(home) => home.zip(range.clone()).for_each(|(index, place)| {
                self.by_core[index] = Some(place);
            }),
            Home::Slot(slot) => {
                self.by_slot.resize(self.by_slot.len().max(slot + 1), None);
                self.by_slot[slot] = Some(range.start);
            }
        }
        self.keys.push((key, range.clone()));
        self.moving_keys += usize::from(key.is_moving());
        range
    }

    /// Later keys move down.
    pub(crate) fn remove(&mut self, key: Key) {
        let old = std::mem::replace(self, self.vehicle_with(|it| it != key && self.has(it)));
        old.constants().iter().filter(|it| it.0 != key).for_each(|it| _ = self.push(it.0));
    }

    /// Appends the slopes of the estimated keys to a Jacobian row.
    pub(crate) fn push_terms(&self, jacobian: &Jacobian, row: &mut Vec<Term>) {
        for (place, slope) in self.by_core.iter().zip(&jacobian.core) {
            if let Some(place) = place.filter(|_| *slope != 0.0) {
                row.push((place, *slope));
            }
        }
        for (key, slope) in &jacobian.indexed {
            row.extend(self.range(*key).into_iter().flatten().zip(slope.iter().copied()));
        }
    }

    /// Adds a step in the unknowns to the values.
    pub(crate) fn plus(&self, values: &mut Values, step: &[f64]) {
        for (key, range) in &self.keys {
            let numbers = values.numbers_mut(*key).iter_mut();
            numbers.zip(&step[range.clone()]).for_each(|(number, step)| *number += step);
        }
    }

    /// Adds a step in the moving unknowns to a vehicle.
    pub(crate) fn plus_moving(&self, core: &mut Core, step: &[f64]) {
        self.moving().for_each(|(index, place)| core[index] += step[place]);
    }
}
