//! The estimate as RViz markers, with a namespace for each kind of thing.

use nalgebra::{Matrix3, Rotation3, UnitQuaternion, Vector3};
use r2r::std_msgs::msg::{ColorRGBA, Header};
use r2r::visualization_msgs::msg::{Marker, MarkerArray};

use super::convert;
use super::focus::{DETAILED_NODES, near_and_far};
use crate::types::estimate::{Beacon, BeaconState, Estimate, Hypothesis, Pose};
use crate::types::integrity::{Integrity, IntegrityState};

/// Over all beacons. Each shows its heaviest.
const MAX_HYPOTHESES: usize = 10_000;
const ELLIPSOID_SIGMAS: f64 = 3.0;
/// RViz refuses a scale of zero, which a planar map would give.
const MIN_ELLIPSOID_M: f64 = 0.01;
/// Two hypotheses are a beacon and its mirror image once they hold this much of the weight.
const MIRROR_PAIR_WEIGHT: f64 = 0.8;

type Colour = [f32; 4];
const ANCHOR: Colour = [0.95, 0.95, 0.95, 1.0];
const VERIFIED: Colour = [0.2, 0.9, 0.45, 1.0];
const AMBIGUOUS: Colour = [1.0, 0.72, 0.15, 1.0];
const MIRROR: Colour = [1.0, 0.35, 0.8, 1.0];
const VEHICLE: Colour = [0.3, 0.85, 1.0, 1.0];
const LOST: Colour = [1.0, 0.1, 0.1, 1.0];
const TRUTH: Colour = [1.0, 0.25, 0.2, 1.0];
/// For weights of 0.0001, 0.001 and so on up to 1.
const WEIGHT_COLOURS: [Colour; 5] = [
    [0.2, 0.25, 0.7, 0.5],
    [0.35, 0.4, 1.0, 0.7],
    [0.8, 0.35, 0.85, 0.85],
    [1.0, 0.5, 0.3, 1.0],
    [1.0, 0.95, 0.3, 1.0],
];

/// The whole picture. It begins by deleting the last, so nothing stale stays even if one is lost.
pub(super) fn of_estimate(
    header: &Header,
    estimate: &Estimate,
    path_m: impl Iterator<Item = Vector3<f64>>,
) -> MarkerArray {
    let (near, far) = near_and_far(estimate);
    let mut canvas = Canvas::new(header, &estimate.beacons);
    let ambiguous = near.iter().filter(|each| each.state == BeaconState::Ambiguous);
    let hypotheses_each = MAX_HYPOTHESES / ambiguous.count().max(1);
    near.iter().for_each(|beacon| canvas.beacon(beacon, hypotheses_each));
    for (state, kind, colour) in [
        (BeaconState::Anchor, "anchors", ANCHOR),
        (BeaconState::Verified, "beacons", VERIFIED),
        (BeaconState::Ambiguous, "hypotheses", AMBIGUOUS),
    ] {
        canvas.list(
            kind,
            Marker::SPHERE_LIST as i32,
            far.iter().copied().filter(|it| it.state == state),
            colour,
        );
    }
    if let Some(pose) = &estimate.pose {
        canvas.vehicle(pose);
        canvas.integrity(&pose.position_m, &pose.integrity);
        canvas.line("path", path_m.chain([pose.position_m]), faded(VEHICLE, 0.9));
    }
    MarkerArray { markers: canvas.markers }
}

/// Where the simulator's nodes really are.
pub(super) fn of_truth(header: &Header, nodes: &[Beacon]) -> MarkerArray {
    let mut canvas = Canvas::new(header, nodes);
    let mut beacons = nodes.iter().filter(|node| node.state != BeaconState::Anchor);
    for node in beacons.by_ref().take(DETAILED_NODES) {
        canvas.add("truth", Marker::CUBE as i32, &node.position_m, 0.6, TRUTH);
    }
    canvas.list("truth", Marker::CUBE_LIST as i32, beacons, TRUTH);
    MarkerArray { markers: canvas.markers }
}

struct Canvas<'a> {
    header: &'a Header,
    /// The size of a beacon's marker, which follows the size of the site.
    unit_m: f64,
    markers: Vec<Marker>,
}

impl<'a> Canvas<'a> {
    fn new(header: &'a Header, beacons: &[Beacon]) -> Self {
        let places_m = || beacons.iter().map(|beacon| beacon.position_m);
        let corners_m =
            places_m().reduce(|a, b| a.inf(&b)).zip(places_m().reduce(|a, b| a.sup(&b)));
        let span_m = corners_m.map_or(0.0, |(low, high)| (high - low).max());
        // In steps, so that sizes do not flicker as hypotheses come and go.
        let unit_m = (span_m / 70.0).clamp(0.1, 2.0).log2().round().exp2();
        let action = Marker::DELETEALL as i32;
        let clear = Marker { header: header.clone(), action, ..Marker::default() };
        Self { header, unit_m, markers: vec![clear] }
    }

    fn beacon(&mut self, beacon: &Beacon, max_hypotheses: usize) {
        let place_m = &beacon.position_m;
        let colour = match beacon.state {
            BeaconState::Anchor => {
                self.add("anchors", Marker::CUBE as i32, place_m, 1.4, ANCHOR);
                ANCHOR
            }
            BeaconState::Verified => {
                self.add("beacons", Marker::SPHERE as i32, place_m, 1.0, VERIFIED);
                self.ellipsoid("covariances", place_m, &beacon.covariance_m2, faded(VERIFIED, 0.3));
                VERIFIED
            }
            BeaconState::Ambiguous => {
                self.hypotheses(beacon, max_hypotheses);
                let colour = faded(AMBIGUOUS, 0.08);
                self.ellipsoid("ambiguous_covariances", place_m, &beacon.covariance_m2, colour);
                AMBIGUOUS
            }
        };
        let above_m = place_m + Vector3::z() * 2.6 * self.unit_m;
        self.add("labels", Marker::TEXT_VIEW_FACING as i32, &above_m, 2.2, colour).text =
            beacon.id.to_string();
    }

    /// Many nodes in one marker.
    fn list<'b>(
        &mut self,
        kind: &str,
        shape: i32,
        nodes: impl Iterator<Item = &'b Beacon>,
        colour: Colour,
    ) {
        let points: Vec<_> = nodes.map(|node| convert::point(&node.position_m)).collect();
        let size_units = if shape == Marker::CUBE_LIST as i32 { 0.6 } else { 1.0 };
        if !points.is_empty() {
            self.add(kind, shape, &Vector3::zeros(), size_units, colour).points = points;
        }
    }

    fn hypotheses(&mut self, beacon: &Beacon, max_hypotheses: usize) {
        let mut heaviest: Vec<&Hypothesis> = beacon.hypotheses.iter().collect();
        let offset_m = |each: &Hypothesis| (each.position_m - beacon.position_m).norm();
        // Of equals, the one that gives the beacon its place is the best.
        heaviest.sort_by(|a, b| {
            b.weight.total_cmp(&a.weight).then(offset_m(a).total_cmp(&offset_m(b)))
        });
        if let [best, rival, ..] = heaviest[..]
            && best.weight + rival.weight >= MIRROR_PAIR_WEIGHT
        {
            let kind = "mirror_images";
            self.add(kind, Marker::SPHERE as i32, &rival.position_m, 1.3, faded(MIRROR, 0.6));
            self.line(kind, [best.position_m, rival.position_m], faded(MIRROR, 0.6));
        }
        heaviest.truncate(max_hypotheses);
        let cloud =
            self.add("hypotheses", Marker::SPHERE_LIST as i32, &Vector3::zeros(), 0.8, AMBIGUOUS);
        cloud.points = heaviest.iter().map(|each| convert::point(&each.position_m)).collect();
        cloud.colors = heaviest.iter().map(|each| rgba(weight_colour(each.weight))).collect();
    }

    fn vehicle(&mut self, pose: &Pose) {
        let arrow = self.add("vehicle", Marker::ARROW as i32, &pose.position_m, 1.0, VEHICLE);
        arrow.pose = convert::pose(&pose.position_m, &pose.orientation);
        arrow.scale.x *= 4.0;
        let colour = faded(VEHICLE, 0.3);
        self.ellipsoid("covariances", &pose.position_m, &pose.position_covariance_m2, colour);
    }

    /// The state in words, and the bounds as a cylinder round the vehicle while they hold.
    fn integrity(&mut self, place_m: &Vector3<f64>, integrity: &Integrity) {
        let Integrity { state, horizontal_m, vertical_m, suspect, .. } = *integrity;
        let colour = match state {
            IntegrityState::Starting => ANCHOR,
            IntegrityState::Tracking => VERIFIED,
            IntegrityState::Degraded => AMBIGUOUS,
            IntegrityState::Lost => LOST,
        };
        // On lines of their own, since RViz draws a space far too wide.
        let mut lines = vec![state.name().to_owned()];
        lines.extend(suspect.map(|suspect| format!("{}?", suspect.name())));
        if state.is_usable() && (horizontal_m + vertical_m).is_finite() {
            let size_m = 2.0 * Vector3::new(horizontal_m, horizontal_m, vertical_m);
            self.add("bounds", Marker::CYLINDER as i32, place_m, 1.0, faded(colour, 0.2)).scale =
                convert::vector(&size_m.map(|side_m| side_m.max(MIN_ELLIPSOID_M)));
            lines.push(format!("{horizontal_m:.1}m"));
        }
        let above_m = place_m + Vector3::z() * 6.0 * self.unit_m;
        self.add("state", Marker::TEXT_VIEW_FACING as i32, &above_m, 2.2, colour).text =
            lines.join("\n");
    }

    fn ellipsoid(
        &mut self,
        kind: &str,
        centre_m: &Vector3<f64>,
        covariance_m2: &Matrix3<f64>,
        colour: Colour,
    ) {
        let Some(eigen) = covariance_m2.try_symmetric_eigen(f64::EPSILON, 100) else { return };
        let mut axes = eigen.eigenvectors;
        if axes.determinant() < 0.0 {
            axes.column_mut(0).neg_mut();
        }
        let turn = UnitQuaternion::from_rotation_matrix(&Rotation3::from_matrix_unchecked(axes));
        let diameter_m =
            |variance: f64| (2.0 * ELLIPSOID_SIGMAS * variance.sqrt()).max(MIN_ELLIPSOID_M);
        let marker = self.add(kind, Marker::SPHERE as i32, centre_m, 1.0, colour);
        marker.pose = convert::pose(centre_m, &turn);
        marker.scale = convert::vector(&eigen.eigenvalues.map(diameter_m));
    }

    fn line(
        &mut self,
        kind: &str,
        points_m: impl IntoIterator<Item = Vector3<f64>>,
        colour: Colour,
    ) {
        let points: Vec<_> = points_m.into_iter().map(|point_m| convert::point(&point_m)).collect();
        if points.len() > 1 {
            self.add(kind, Marker::LINE_STRIP as i32, &Vector3::zeros(), 0.25, colour).points =
                points;
        }
    }

    fn add(
        &mut self,
        kind: &str,
        shape: i32,
        place_m: &Vector3<f64>,
        size_units: f64,
        colour: Colour,
    ) -> &mut Marker {
        let index = self.markers.len();
        self.markers.push(Marker {
            header: self.header.clone(),
            ns: kind.to_owned(),
            id: index as i32,
            type_: shape,
            action: Marker::ADD as i32,
            pose: convert::pose(place_m, &UnitQuaternion::identity()),
            scale: convert::vector(&Vector3::repeat(size_units * self.unit_m)),
            color: rgba(colour),
            ..Marker::default()
        });
        &mut self.markers[index]
    }
}

fn weight_colour(weight: f64) -> Colour {
    let last = WEIGHT_COLOURS.len() - 1;
    let place = (weight.log10() as f32 + last as f32).clamp(0.0, last as f32);
    let below = (place as usize).min(last - 1);
    let (from, to, share) =
        (WEIGHT_COLOURS[below], WEIGHT_COLOURS[below + 1], place - below as f32);
    std::array::from_fn(|channel| from[channel] + share * (to[channel] - from[channel]))
}

fn faded([r, g, b, _]: Colour, alpha: f32) -> Colour {
    [r, g, b, alpha]
}

fn rgba([r, g, b, a]: Colour) -> ColorRGBA {
    ColorRGBA { r, g, b, a }
}

#[cfg(test)]
mod tests {
    use nalgebra::Quaternion;

    use super::*;

    fn drawn(beacons: Vec<Beacon>, kind: &str) -> Vec<Marker> {
        let estimate = Estimate { beacons, ..Estimate::default() };
        let all = of_estimate(&Header::default(), &estimate, std::iter::empty()).markers;
        assert_eq!(all[0].action, Marker::DELETEALL as i32);
        all.into_iter().filter(|marker| marker.ns == kind).collect()
    }

    fn ambiguous(weights: &[f64]) -> Beacon {
        let at = |(index, &weight)| Hypothesis { position_m: Vector3::z() * index as f64, weight };
        let beacon =
            Beacon::at("b".into(), BeaconState::Ambiguous, Vector3::zeros(), Matrix3::identity());
        Beacon { hypotheses: weights.iter().enumerate().map(at).collect(), ..beacon }
    }

    #[test]
    fn an_ellipsoid_has_the_shape_of_its_covariance() {
        let root = Matrix3::new(1.0, 0.4, -0.2, 0.0, 0.3, 0.9, -0.7, 0.1, 0.2);
        let covariance_m2 = root * root.transpose();
        let beacon = Beacon::at("b".into(), BeaconState::Verified, Vector3::zeros(), covariance_m2);
        let Marker { pose, scale, .. } = drawn(vec![beacon], "covariances").remove(0);
        let turn = pose.orientation;
        let turn = UnitQuaternion::new_unchecked(Quaternion::new(turn.w, turn.x, turn.y, turn.z));
        let sigmas_m = Vector3::new(scale.x, scale.y, scale.z) / (2.0 * ELLIPSOID_SIGMAS);
        let axes = turn.to_rotation_matrix() * Matrix3::from_diagonal(&sigmas_m);
        assert!((axes * axes.transpose() - covariance_m2).norm() < 1e-9);
    }

    #[test]
    fn a_mirror_image_is_shown_for_a_pair_and_not_for_a_cloud() {
        assert_eq!(drawn(vec![ambiguous(&[0.6, 0.4])], "mirror_images")[0].pose.position.z, 1.0);
        assert!(drawn(vec![ambiguous(&[0.1; 10])], "mirror_images").is_empty());
    }

    #[test]
    fn a_wide_map_shows_every_beacon_in_few_markers_and_labels_the_nearest() {
        let beacon = |index: usize| {
            Beacon::at(
                index.to_string().into(),
                BeaconState::Verified,
                Vector3::x() * index as f64,
                Matrix3::identity(),
            )
        };
        let beacons: Vec<Beacon> = (0..5000).rev().map(beacon).collect();
        let spheres = drawn(beacons.clone(), "beacons");
        assert_eq!(spheres.len(), DETAILED_NODES + 1);
        assert_eq!(spheres.iter().map(|it| it.points.len().max(1)).sum::<usize>(), 5000);
        assert!(
            drawn(beacons, "labels").iter().all(|it| it.pose.position.x < DETAILED_NODES as f64)
        );
    }

    #[test]
    fn hypotheses_are_bounded_and_coloured_by_weight() {
        let mut weights = vec![0.0005; 1000];
        weights.push(0.5);
        let clouds = drawn(vec![ambiguous(&weights); 50], "hypotheses");
        assert_eq!(clouds.iter().map(|cloud| cloud.points.len()).sum::<usize>(), MAX_HYPOTHESES);
        assert_eq!(clouds[0].points[0].z, 1000.0);
        assert!(clouds[0].colors[0].r > clouds[0].colors[1].r + 0.5);
    }
}
