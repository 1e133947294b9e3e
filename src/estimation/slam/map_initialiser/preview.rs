//! The maps that fit, for showing until one of them can be handed to the window.

use nalgebra::{Matrix3, Vector3};

use super::{Attempt, MapInitialiser};
use crate::estimation::search::InitialMap;
use crate::estimation::slam::map::Map;
use crate::estimation::slam::smoother::Smoother;
use crate::types::estimate::{Beacon, BeaconState, Hypothesis};
use crate::types::measurement::NodeId;

/// A fit is shown once each beacon is known to this share of a typical range.
const SHOWN_SHARE: f64 = 0.3;
/// Until the vehicle has flown, nothing but the beacons' own spread says which way is up.
const HEIGHT_SIGMA_SHARE: f64 = 0.2;
const MAX_MAPS: usize = 3;

#[derive(Clone)]
pub(super) struct Preview {
    pub nodes: Vec<usize>,
    /// The best first, then its mirror images and its alternatives.
    maps: Vec<InitialMap>,
    /// Of the best, by beacon.
    covariances_m2: Vec<Matrix3<f64>>,
}

impl Preview {
    pub(super) fn of(attempt: &Attempt, smoother: &Smoother, map: &Map) -> Option<Self> {
        let survey = &attempt.survey;
        let mut distinct: Vec<&InitialMap> = Vec::new();
        for fit in attempt.alternatives() {
            if distinct.len() < MAX_MAPS && distinct.iter().all(|it| survey.differ(it, fit)) {
                distinct.push(fit);
            }
        }
        let maps = distinct.iter().map(|it| attempt.oriented(it, (false, false), smoother, map).0);
        Self::of_oriented(maps, false, attempt, smoother, map)
    }

    /// `maps` are in the map frame, and the first is the one to show.
    pub(super) fn of_oriented(
        maps: impl IntoIterator<Item = InitialMap>,
        is_handed: bool,
        attempt: &Attempt,
        smoother: &Smoother,
        map: &Map,
    ) -> Option<Self> {
        let (survey, sigmas_m) = (&attempt.survey, attempt.sigmas_m(SHOWN_SHARE)?);
        let mut maps = Vec::from_iter(maps);
        let has_side = is_handed || map.frame_nodes().iter().all(Option::is_some);
        for (axis, is_open) in [(1, !has_side), (2, !survey.planar)] {
            let (mut image, start_m) = (maps.first()?.clone(), smoother.start_m());
            image.carry(|it| it - Vector3::ith(axis, 2.0 * (it - start_m)[axis]));
            maps.extend(is_open.then_some(image));
        }
        let height_m2 = (HEIGHT_SIGMA_SHARE * survey.typical_m).powi(2) * f64::from(!survey.planar);
        // The frame hangs on the start and on one beacon, whose errors every other one shares.
        let frame_m2 = sigmas_m.iter().map(|it| it * it).fold(height_m2 / 50.0, f64::max);
        let covariance_m2 = |sigma_m: &f64| {
            let level_m2 = sigma_m.powi(2) + frame_m2;
            Matrix3::from_diagonal(&Vector3::new(level_m2, level_m2, height_m2))
        };
        Some(Self {
            nodes: attempt.nodes.clone(),
            maps,
            covariances_m2: sigmas_m.iter().map(covariance_m2).collect(),
        })
    }

    fn index(&self, node: usize) -> Option<usize> {
        self.nodes.iter().position(|it| *it == node)
    }
}

impl MapInitialiser {
    /// With a hypothesis from each map, and a covariance that covers them all.
    pub(in crate::estimation::slam) fn preview(&self, node: usize, id: &NodeId) -> Option<Beacon> {
        let preview = self.preview.as_ref()?;
        let (index, weight) = (preview.index(node)?, (preview.maps.len() as f64).recip());
        let hypotheses: Vec<Hypothesis> = preview
            .maps
            .iter()
            .map(|it| Hypothesis { position_m: it.beacons_m[index], weight })
            .collect();
        let position_m = hypotheses[0].position_m;
        let offsets_m = hypotheses.iter().map(|it| it.position_m - position_m);
        let covariance_m2 = preview.covariances_m2[index]
            + offsets_m.map(|it| it * it.transpose() / 2.0).sum::<Matrix3<f64>>();
        Some(Beacon {
            id: id.clone(),
            state: BeaconState::Ambiguous,
            position_m,
            covariance_m2,
            hypotheses,
        })
    }

    /// Where the best map has `frame.origin` and `frame.x_axis`.
    pub(in crate::estimation::slam) fn named_places(&self, map: &Map) -> Option<[Vector3<f64>; 2]> {
        let (preview, [origin, x_axis, _]) = (self.preview.as_ref()?, map.frame_nodes());
        let place_m = |node: Option<usize>| Some(preview.maps[0].beacons_m[preview.index(node?)?]);
        Some([place_m(origin)?, place_m(x_axis)?])
    }
}
