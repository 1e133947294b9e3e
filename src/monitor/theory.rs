//! What may be wrong with the inputs: one that lies for a while, or one that is wired wrong.

use std::f64::consts::PI;
use std::ops::Range;

use nalgebra::{UnitQuaternion, Vector3};

use super::rewiring::Rewiring;
use crate::estimator::OdometryStep;
use crate::integrity::Suspect;

/// The sensors that an estimate can do without, the likeliest to lie first.
pub(super) const DISPENSABLE: [Suspect; 3] = [Suspect::Altimeter, Suspect::Odometry, Suspect::Imu];

/// An input is left out of these entries of the journal.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Absence {
    pub input: Suspect,
    pub numbers: Range<usize>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(super) struct Theory {
    pub rewiring: Option<Rewiring>,
    pub absences: Vec<Absence>,
}

impl Theory {
    pub(super) fn leaves_out(&self, input: Suspect, number: usize) -> bool {
        self.absences.iter().any(|it| it.input == input && it.numbers.contains(&number))
    }

    /// The input that is left out now, or else the one that is wired wrong.
    pub(super) fn suspect(&self) -> Option<Suspect> {
        self.left_out().or(self.rewiring.map(Rewiring::suspect))
    }

    pub(super) fn left_out(&self) -> Option<Suspect> {
        self.absences.iter().rev().find(|it| it.numbers.end == usize::MAX).map(|it| it.input)
    }

    /// Only what it says of these entries, so that another input can take the blame for later ones.
    pub(super) fn within(&self, numbers: Range<usize>) -> Self {
        let earlier = self
            .absences
            .iter()
            .filter(|it| it.numbers.start < numbers.end && it.numbers.end > numbers.start);
        Self { absences: earlier.cloned().collect(), ..*self }
    }

    pub(super) fn without(mut self, input: Suspect, from: usize) -> Self {
        self.absences.push(Absence { input, numbers: from..usize::MAX });
        self
    }

    pub(super) fn readmit(&mut self, input: Suspect, from: usize) {
        let own = self.absences.iter_mut().filter(|it| it.input == input);
        own.for_each(|it| it.numbers.end = it.numbers.end.min(from));
    }

    pub(super) fn mended(&self, step: &OdometryStep) -> OdometryStep {
        if self.rewiring != Some(Rewiring::OdometryUpsideDown) {
            return *step;
        }
        let flip = UnitQuaternion::from_axis_angle(&Vector3::x_axis(), PI);
        OdometryStep {
            displacement_m: flip * step.displacement_m,
            attitude: flip * step.attitude * flip.inverse(),
            velocity_m_s: flip * step.velocity_m_s,
            unseen_displacement_m: step.unseen_displacement_m.map(|it| flip * it),
            ..*step
        }
    }
}
