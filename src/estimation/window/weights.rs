//! How much a reading counts, given the noise and what is known of its nodes.

use nalgebra::{Matrix3, Vector2, Vector3};

use super::store::Reading;
use crate::estimation::models::{Factor, Noise, Priors};
use crate::estimation::state::{Key, Layout};

/// A step of a node is damped from about this share of its distance on.
const DAMPED_SHARE: f64 = 0.1;
/// In a first map the path gives way too, so a step overshoots more easily.
const FIRST_MAP_DAMPING: f64 = 10.0;

/// A node whose ranges are in use.
#[derive(Clone, Debug, Default)]
pub(crate) struct Placement {
    /// The place in use and then its alternatives, all from one search. Empty where it has no alternative.
    pub places_m: Vec<Vector3<f64>>,
    /// From the vehicle, typically.
    pub distance_m: f64,
    pub is_settled: bool,
    /// Its place is not estimated.
    pub is_anchor: bool,
}

impl Placement {
    /// What is estimated of its node.
    pub(crate) fn keys(&self, node: usize, priors: &Priors) -> impl Iterator<Item = Key> + use<> {
        let offset = priors.of(Key::NodeOffset(node)).map(|_| Key::NodeOffset(node));
        (!self.is_anchor).then_some(Key::Node(node)).into_iter().chain(offset)
    }

    /// The variance by which the alternatives' predictions differ, for a range from this uncertain point.
    ///
    /// With this added to its noise, a range helps as far as the hypotheses agree about it.
    pub(crate) fn ambiguity_m2(&self, from_m: Vector3<f64>, covariance_m2: &Matrix3<f64>) -> f64 {
        let Some((own_m, alternatives_m)) = self.places_m.split_first() else { return 0.0 };
        let seen = |place_m: &Vector3<f64>| {
            let distance_m = (place_m - from_m).norm().max(f64::MIN_POSITIVE);
            (distance_m, (place_m - from_m) / distance_m)
        };
        let (own_distance_m, own_direction) = seen(own_m);
        let differences_m2 = alternatives_m.iter().map(seen).map(|(distance_m, direction)| {
            let turn = direction - own_direction;
            (distance_m - own_distance_m).powi(2) + turn.dot(&(covariance_m2 * turn))
        });
        differences_m2.fold(0.0, f64::max)
    }
}

/// A known distance that is in use.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Tie {
    pub nodes: [usize; 2],
    pub distance_m: f64,
    pub variance_m2: f64,
}

/// A level move of the vehicle against a node, which one solve is to make.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Pull {
    pub node: usize,
    pub by_m: Vector2<f64>,
    pub variance_m2: f64,
}

/// A reading's variance, in parts.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Variances {
    /// The sensor's white noise, in the mean of its count.
    pub white_m2: f64,
    /// What the models leave out.
    pub unmodelled_m2: f64,
    /// Multipath and ambiguity, which last.
    pub multipath_m2: f64,
    pub ambiguity_m2: f64,
    /// See `Reading::crowding`.
    pub crowding: f64,
}

impl Variances {
    /// For judging its residual.
    pub(crate) fn total_m2(&self) -> f64 {
        self.white_m2 + self.unmodelled_m2 + (self.multipath_m2 + self.ambiguity_m2)
    }

    /// For weighing it, where this many readings share what lasts.
    pub(crate) fn shared_m2(&self, sharing: f64) -> f64 {
        self.crowding
            * (self.white_m2
                + self.unmodelled_m2
                + sharing * (self.multipath_m2 + self.ambiguity_m2))
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Weights {
    /// By node.
    pub placements: Vec<Option<Placement>>,
    pub ties: Vec<Tie>,
    /// Where nothing but the beacons' own places says how the frame is turned: those that do.
    pub frame_holders: Vec<usize>,
    pub pull: Option<Pull>,
    /// The map lies on the Earth surely enough to linearise about.
    pub uses_fixes: bool,
    /// Only for smoothing: the noise that is learned with heavy tails is too small for a live pose.
    pub allows_manoeuvres: bool,
}

impl Weights {
    pub(crate) fn placement(&self, node: usize) -> Option<&Placement> {
        self.placements.get(node)?.as_ref()
    }

    pub(crate) fn set_placement(&mut self, node: usize, placement: Option<Placement>) {
        self.placements.resize(self.placements.len().max(node + 1), None);
        self.placements[node] = placement;
    }

    /// The information that holds back each coordinate of a node's step.
    pub(super) fn damping(&self, node: usize) -> f64 {
        let placement = self.placement(node);
        let sigma_m = (DAMPED_SHARE * placement.map_or(0.0, |it| it.distance_m)).max(1.0);
        let is_rough = !self.frame_holders.is_empty() && placement.is_some_and(|it| !it.is_settled);
        sigma_m.powi(-2) * if is_rough { FIRST_MAP_DAMPING } else { 1.0 }
    }

    /// As if the beacons that a layout lacks had no place.
    pub(super) fn within(&self, layout: &Layout) -> Self {
        let kept = |(node, placement): (usize, &Option<Placement>)| {
            placement.as_ref().filter(|it| it.is_anchor || layout.has(Key::Node(node))).cloned()
        };
        Self {
            placements: self.placements.iter().enumerate().map(kept).collect(),
            pull: self.pull,
            ..Self::default()
        }
    }

    /// Whether all that it refers to is placed.
    pub(crate) fn can_use(&self, Reading { observation, .. }: &Reading) -> bool {
        (self.uses_fixes || !observation.is_fix())
            && observation.ends().into_iter().flatten().all(|it| self.placement(it).is_some())
    }

    /// `position_m2` is the vehicle's covariance then.
    pub(crate) fn variances(
        &self,
        (reading, factor): (&Reading, &Factor),
        noise: &Noise,
        position_m2: &Matrix3<f64>,
    ) -> Variances {
        let own = reading.observation.noise(noise, reading.stated_m2);
        let seen_from_m2 = if reading.is_between_nodes() { &Matrix3::zeros() } else { position_m2 };
        let ambiguity_m2 = |(node, from): (Option<usize>, usize)| {
            Some(self.placement(node?)?.ambiguity_m2(factor.ends_m[from], seen_from_m2))
        };
        let ends = reading
            .observation
            .ends()
            .into_iter()
            .zip([usize::from(reading.is_between_nodes()), 0]);
        Variances {
            white_m2: own.white_m2 / reading.count,
            unmodelled_m2: reading.late_m2 + factor.variance_m2,
            multipath_m2: own.multipath_m2,
            ambiguity_m2: ends.filter_map(ambiguity_m2).sum(),
            crowding: reading.crowding,
        }
    }
}
