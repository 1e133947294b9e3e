//! The estimate as RViz markers, with a namespace for each kind of thing.

use nalgebra::{Matrix3, Rotation3, UnitQuaternion, Vector3};

use super::focus::{DETAILED_NODES, near_and_far};
use super::{Header, Message};
use crate::types::estimate::{Beacon, BeaconState, Estimate, Hypothesis, Pose};
use crate::types::integrity::{Integrity, IntegrityState};

/// Over all beacons. Each shows its heaviest.
pub(super) const MAX_HYPOTHESES: usize = 10_000;
const ELLIPSOID_SIGMAS: f64 = 3.0;
/// RViz refuses a scale of zero, which a planar map would give.
const MIN_ELLIPSOID_M: f64 = 0.01;
/// Two hypotheses are a beacon and its mirror image once they hold this much of the weight.
const MIRROR_PAIR_WEIGHT: f64 = 0.8;

pub(super) type Colour = [f32; 4];
const ANCHOR: Colour = [0.95, 0.95, 0.95, 1.0];
const VERIFIED: Colour = [0.2, 0.9, 0.45, 1.0];
const AMBIGUOUS: Colour = [1.0, 0.72, 0.15, 1.0];
const MIRROR: Colour = [1.0, 0.35, 0.8, 1.0];
pub(super) const VEHICLE: Colour = [0.3, 0.85, 1.0, 1.0];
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

/// The constants of `visualization_msgs/Marker`.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
enum Shape {
    #[default]
    Arrow = 0,
    Cube = 1,
    Sphere = 2,
    Cylinder = 3,
    LineStrip = 4,
    CubeList = 6,
    SphereList = 7,
    Text = 9,
}
const ADD: usize = 0;
const DELETE_ALL: usize = 3;

#[derive(Clone, Debug, Default)]
struct Marker {
    /// Its namespace.
    kind: &'static str,
    shape: Shape,
    action: usize,
    position_m: Vector3<f64>,
    orientation: UnitQuaternion<f64>,
    scale_m: Vector3<f64>,
    colour: Colour,
    points_m: Vec<Vector3<f64>>,
    /// None, or one for each point.
    colours: Vec<Colour>,
    text: String,
}

/// The whole picture. It begins by deleting the last, so nothing stale stays even if one is lost.
pub(crate) fn of_estimate(
    header: Header,
    estimate: &Estimate,
    path_m: Vec<Vector3<f64>>,
) -> Message {
    encoded(header, &draw(estimate, path_m))
}

fn draw(estimate: &Estimate, path_m: Vec<Vector3<f64>>) -> Vec<Marker> {
    let (near, far) = near_and_far(estimate);
    let mut canvas = Canvas::new(&estimate.beacons);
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
            Shape::SphereList,
            far.iter().copied().filter(|it| it.state == state),
            colour,
        );
    }
    if let Some(pose) = &estimate.pose {
        canvas.vehicle(pose);
        canvas.integrity(&pose.position_m, &pose.integrity);
        canvas.line("path", path_m.into_iter().chain([pose.position_m]), faded(VEHICLE, 0.9));
    }
    canvas.markers
}

/// Where the nodes really are.
pub(crate) fn of_truth(header: Header, nodes: &[Beacon]) -> Message {
    let mut canvas = Canvas::new(nodes);
    let mut beacons = nodes.iter().filter(|node| node.state != BeaconState::Anchor);
    for node in beacons.by_ref().take(DETAILED_NODES) {
        canvas.add("truth", Shape::Cube, &node.position_m, 0.6, TRUTH);
    }
    canvas.list("truth", Shape::CubeList, beacons, TRUTH);
    encoded(header, &canvas.markers)
}

fn encoded(header: Header, markers: &[Marker]) -> Message {
    Message::new().sequence(markers.iter().enumerate(), |message, (id, it)| {
        let message = message.header(header).text(it.kind).count(id);
        let message = message.count(it.shape as usize).count(it.action);
        let message = message.pose(&it.position_m, &it.orientation).vector(&it.scale_m);
        // It has no end to its life, and is not locked to its frame.
        let message = message.singles(&it.colour).count(0).count(0).byte(0);
        let message = message.sequence(&it.points_m, Message::vector);
        let message = message.sequence(&it.colours, |message, colour| message.singles(colour));
        // No texture comes before its text, and no mesh after.
        let message = message.text("").header(Header::default()).text("").count(0).count(0);
        message.text(&it.text).text("").text("").count(0).byte(0)
    })
}

struct Canvas {
    /// The size of a beacon's marker, which follows the size of the site.
    unit_m: f64,
    markers: Vec<Marker>,
}

impl Canvas {
    fn new(beacons: &[Beacon]) -> Self {
        let places_m = || beacons.iter().map(|beacon| beacon.position_m);
        let corners_m =
            places_m().reduce(|a, b| a.inf(&b)).zip(places_m().reduce(|a, b| a.sup(&b)));
        let span_m = corners_m.map_or(0.0, |(low, high)| (high - low).max());
        // In steps, so that sizes do not flicker as hypotheses come and go.
        let unit_m = (span_m / 70.0).clamp(0.1, 2.0).log2().round().exp2();
        Self { unit_m, markers: vec![Marker { action: DELETE_ALL, ..Marker::default() }] }
    }

    fn beacon(&mut self, beacon: &Beacon, max_hypotheses: usize) {
        let place_m = &beacon.position_m;
        let colour = match beacon.state {
            BeaconState::Anchor => {
                self.add("anchors", Shape::Cube, place_m, 1.4, ANCHOR);
                ANCHOR
            }
            BeaconState::Verified => {
                self.add("beacons", Shape::Sphere, place_m, 1.0, VERIFIED);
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
        self.add("labels", Shape::Text, &above_m, 2.2, colour).text = beacon.id.to_string();
    }

    /// Many nodes in one marker.
    fn list<'b>(
        &mut self,
        kind: &'static str,
        shape: Shape,
        nodes: impl Iterator<Item = &'b Beacon>,
        colour: Colour,
    ) {
        let points: Vec<_> = nodes.map(|node| node.position_m).collect();
        let size_units = if shape == Shape::CubeList { 0.6 } else { 1.0 };
        if !points.is_empty() {
            self.add(kind, shape, &Vector3::zeros(), size_units, colour).points_m = points;
        }
    }

    fn hypotheses(&mut self, beacon: &Beacon, max_hypotheses: usize) {
        let mut heaviest = heaviest(beacon, max_hypotheses.max(2));
        if let [best, second, ..] = heaviest[..]
            && best.weight + second.weight >= MIRROR_PAIR_WEIGHT
        {
            let kind = "mirror_images";
            self.add(kind, Shape::Sphere, &second.position_m, 1.3, faded(MIRROR, 0.6));
            self.line(kind, [best.position_m, second.position_m], faded(MIRROR, 0.6));
        }
        heaviest.truncate(max_hypotheses);
        let cloud = self.add("hypotheses", Shape::SphereList, &Vector3::zeros(), 0.8, AMBIGUOUS);
        cloud.points_m = heaviest.iter().map(|each| each.position_m).collect();
        cloud.colours = heaviest.iter().map(|each| weight_colour(each.weight)).collect();
    }

    fn vehicle(&mut self, pose: &Pose) {
        let arrow = self.add("vehicle", Shape::Arrow, &pose.position_m, 1.0, VEHICLE);
        arrow.orientation = pose.orientation;
        arrow.scale_m.x *= 4.0;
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
            self.add("bounds", Shape::Cylinder, place_m, 1.0, faded(colour, 0.2)).scale_m =
                size_m.map(|side_m| side_m.max(MIN_ELLIPSOID_M));
            lines.push(format!("{horizontal_m:.1}m"));
        }
        let above_m = place_m + Vector3::z() * 6.0 * self.unit_m;
        self.add("state", Shape::Text, &above_m, 2.2, colour).text = lines.join("\n");
    }

    fn ellipsoid(
        &mut self,
        kind: &'static str,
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
        let marker = self.add(kind, Shape::Sphere, centre_m, 1.0, colour);
        marker.orientation = turn;
        marker.scale_m = eigen.eigenvalues.map(diameter_m);
    }

    fn line(
        &mut self,
        kind: &'static str,
        points_m: impl IntoIterator<Item = Vector3<f64>>,
        colour: Colour,
    ) {
        let points: Vec<_> = points_m.into_iter().collect();
        if points.len() > 1 {
            self.add(kind, Shape::LineStrip, &Vector3::zeros(), 0.25, colour).points_m = points;
        }
    }

    fn add(
        &mut self,
        kind: &'static str,
        shape: Shape,
        place_m: &Vector3<f64>,
        size_units: f64,
        colour: Colour,
    ) -> &mut Marker {
        let index = self.markers.len();
        self.markers.push(Marker {
            kind,
            shape,
            action: ADD,
            position_m: *place_m,
            scale_m: Vector3::repeat(size_units * self.unit_m),
            colour,
            ..Marker::default()
        });
        &mut self.markers[index]
    }
}

/// At most so many of a beacon's hypotheses, the best first.
pub(super) fn heaviest(beacon: &Beacon, most: usize) -> Vec<&Hypothesis> {
    let mut all: Vec<&Hypothesis> = beacon.hypotheses.iter().collect();
    let offset_m = |each: &Hypothesis| (each.position_m - beacon.position_m).norm();
    // Of equals, the one that gives the beacon its place is the best.
    all.sort_by(|a, b| b.weight.total_cmp(&a.weight).then(offset_m(a).total_cmp(&offset_m(b))));
    all.truncate(most);
    all
}

/// Of one of a node's hypotheses.
pub(super) fn colour_of(state: BeaconState, weight: f64) -> Colour {
    match state {
        BeaconState::Anchor => ANCHOR,
        BeaconState::Ambiguous => weight_colour(weight),
        BeaconState::Verified => VERIFIED,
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

#[cfg(test)]
mod tests {
    use super::*;

    fn drawn(beacons: Vec<Beacon>, kind: &str) -> Vec<Marker> {
        let estimate = Estimate { beacons, ..Estimate::default() };
        let all = draw(&estimate, Vec::new());
        assert_eq!(all[0].action, DELETE_ALL);
        all.into_iter().filter(|marker| marker.kind == kind).collect()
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
        let Marker { orientation: turn, scale_m, .. } =
            drawn(vec![beacon], "covariances").remove(0);
        let sigmas_m = scale_m / (2.0 * ELLIPSOID_SIGMAS);
        let axes = turn.to_rotation_matrix() * Matrix3::from_diagonal(&sigmas_m);
        assert!((axes * axes.transpose() - covariance_m2).norm() < 1e-9);
    }

    #[test]
    fn a_mirror_image_is_shown_for_a_pair_and_not_for_a_cloud() {
        assert_eq!(drawn(vec![ambiguous(&[0.6, 0.4])], "mirror_images")[0].position_m.z, 1.0);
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
        assert_eq!(spheres.iter().map(|it| it.points_m.len().max(1)).sum::<usize>(), 5000);
        assert!(drawn(beacons, "labels").iter().all(|it| it.position_m.x < DETAILED_NODES as f64));
    }

    #[test]
    fn hypotheses_are_bounded_and_coloured_by_weight() {
        let mut weights = vec![0.0005; 1000];
        weights.push(0.5);
        let clouds = drawn(vec![ambiguous(&weights); 50], "hypotheses");
        assert_eq!(clouds.iter().map(|cloud| cloud.points_m.len()).sum::<usize>(), MAX_HYPOTHESES);
        assert_eq!(clouds[0].points_m[0].z, 1000.0);
        assert!(clouds[0].colours[0][0] > clouds[0].colours[1][0] + 0.5);
    }
}
