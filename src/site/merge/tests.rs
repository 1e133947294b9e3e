use std::ops::Range;

use nalgebra::{DMatrix, DVector, Matrix3, Matrix4, Vector3, Vector4};
use proptest::prelude::*;
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;
use rand_pcg::Pcg64Mcg;

use super::placement::Placement;
use super::*;
use crate::evaluation::report::mean;
use crate::io::log::map::{from_text, to_text};
use crate::math::rotation::{swing, yaw_of, yaw_rotation};
use crate::types::earth::{EnuFrame, Geodetic, Georeference};
use crate::types::estimate::{Beacon, BeaconState, Hypothesis, Pose};

const OWN_SIGMA_M: f64 = 0.04;

pub(crate) fn true_m(index: usize) -> Vector3<f64> {
    let mut random = Pcg64Mcg::seed_from_u64(index as u64);
    Vector3::new(40.0, 30.0, 6.0).map(|size_m| random.random_range(0.0..size_m))
}

fn id(index: usize) -> NodeId {
    format!("B{index:04}").into()
}

fn frame_of(flight: u64) -> Placement {
    let count = (flight % 8) as f64;
    Placement { is_mirrored: false, yaw_rad: count, shift_m: Vector3::new(9.0, -7.0, 0.5) * count }
}

/// With errors that are drawn as it states them: a shift, a yaw, a scale, a bend, and each one's own.
pub(crate) fn flown(flight: u64, beacons: Range<usize>) -> SavedMap {
    let mut random = Pcg64Mcg::seed_from_u64(!flight);
    let mut normal = || random.sample::<f64, _>(StandardNormal);
    let causes = DVector::from_fn(5, |_, _| normal());
    let mut map = SavedMap::default();
    for index in beacons {
        let place_m = true_m(index);
        let shifts_m = [Vector3::x() * 0.2, Vector3::z() * 0.2, swing(place_m) * 0.005];
        let bends_m = [place_m * 0.003, Vector3::z() * place_m.x * 0.004];
        let columns = [&shifts_m[..], &bends_m].concat();
        let shared_m = DMatrix::from_fn(3, 5, |row, column| columns[column][row]);
        let error_m =
            Vector3::from_fn(|_, _| normal()) * OWN_SIGMA_M + (&shared_m * &causes).fixed_rows(0);
        let covariance_m2 = Matrix3::identity() * OWN_SIGMA_M.powi(2)
            + (&shared_m * shared_m.transpose()).fixed_view(0, 0);
        let state = BeaconState::Verified;
        map.beacons.push(Beacon::at(id(index), state, place_m + error_m, covariance_m2));
        map.memory.shared_m.insert(id(index), shared_m);
    }
    map.origin.flights.insert(flight, 100);
    map.origin.is_handed = true;
    frame_of(flight).map(&map)
}

fn anchored(flight: u64, beacons: Range<usize>) -> SavedMap {
    let mut map = frame_of(flight).inverse().map(&flown(flight, beacons));
    for (index, id) in ["X", "Y", "Z"].into_iter().enumerate() {
        let place_m = Vector3::ith(index, 10.0);
        map.beacons.push(Beacon::at(id.into(), BeaconState::Anchor, place_m, Matrix3::zeros()));
    }
    map
}

fn merged(maps: &[&SavedMap]) -> Merged {
    merge(&maps.iter().copied().cloned().collect::<Vec<_>>()).unwrap()
}

fn refusal(maps: [SavedMap; 2]) -> Refusal {
    match merge(&maps).err() {
        Some(MergeError::Refused { map: 1, refusal }) => refusal,
        other => panic!("{other:?}"),
    }
}

/// Of each verified beacon, against the truth in this frame: the error, and its squared sigmas.
fn errors(map: &SavedMap, frame: Placement) -> Vec<(f64, f64)> {
    let verified = map.beacons.iter().filter(|it| it.state == BeaconState::Verified);
    let error = |beacon: &Beacon| {
        let error_m = beacon.position_m - frame.place_m(true_m(beacon.id[1..].parse().unwrap()));
        (error_m.norm(), error_m.dot(&(modes::inverse(&beacon.covariance_m2) * error_m)))
    };
    verified.map(error).collect()
}

fn assert_true(map: &SavedMap, frame: Placement, verified: usize) {
    let errors = errors(map, frame);
    assert_eq!(errors.len(), verified);
    assert!(errors.iter().all(|(error_m, nees)| *error_m < 1.5 && *nees < GATE), "{errors:?}");
}

#[test]
fn a_chain_of_flights_owns_up_to_its_errors() {
    let nees = (0..150).flat_map(|site| {
        let [a, b, c] =
            [(0, 0..12), (1, 16..30), (2, 7..21)].map(|it| flown(3 * site + it.0, it.1));
        let Merged { map, moved, .. } = merged(&[&a, &b, &c]);
        assert!(moved.is_empty() && map.beacons.len() == 30);
        errors(&map, frame_of(3 * site)).into_iter().map(|it| it.1)
    });
    let nees = mean(nees).unwrap();
    assert!((2.6..3.4).contains(&nees), "{nees}");
}

/// Of the true frame, which faces east.
const SITE: Geodetic = Geodetic { latitude_deg: 47.0, longitude_deg: 8.0, altitude_m: 500.0 };

/// As `flown`, with a place on the Earth whose error at the site's origin is drawn as it states it.
pub(crate) fn placed(flight: u64, beacons: Range<usize>, sigma_m: f64) -> SavedMap {
    let mut random = Pcg64Mcg::seed_from_u64(flight);
    let sigmas = Vector4::new(1.0, 1.0, 2.0, 0.02) * sigma_m;
    let error = sigmas.map(|sigma| sigma * random.sample::<f64, _>(StandardNormal));
    let covariance = Matrix4::from_diagonal(&sigmas.component_mul(&sigmas));
    let (found, back) = (
        EnuFrame { origin_m: error.xyz(), yaw_rad: error.w, covariance },
        frame_of(flight).inverse(),
    );
    let georeference = Some(found.moved(back.shift_m, back.yaw_rad).on_earth(&SITE));
    SavedMap { georeference, ..flown(flight, beacons) }
}

/// Of a point of the true frame, in a map that has this flight's: its error on the Earth, and the covariance.
fn on_earth(found: Georeference, flight: u64) -> (Vector3<f64>, Matrix3<f64>) {
    let point_m = frame_of(flight).place_m(true_m(9));
    let error_m = SITE.way_to_m(&found.geodetic(point_m)) - true_m(9);
    (error_m, found.covariance_m2(point_m, &Matrix3::zeros()))
}

#[test]
fn places_on_the_earth_combine_by_their_covariances() {
    let nees = (0..100).map(|site| {
        let [a, b] = [0, 1].map(|it| placed(2 * site + it, 0..10, 1.0));
        let (error_m, covariance_m2) =
            on_earth(merged(&[&a, &b]).map.georeference.unwrap(), 2 * site);
        let share = covariance_m2.trace() / on_earth(a.georeference.unwrap(), 2 * site).1.trace();
        assert!((0.49..0.53).contains(&share), "{share}");
        error_m.dot(&(modes::inverse(&covariance_m2) * error_m))
    });
    let nees = mean(nees).unwrap();
    assert!((2.4..3.6).contains(&nees), "{nees}");
}

#[test]
fn one_place_serves_all_and_a_stated_one_holds_and_an_alternative_is_covered() {
    let (unplaced, stated) = (flown(1, 0..12), placed(2, 5..20, 0.0));
    let map = from_text(&to_text(&merged(&[&unplaced, &stated]).map)).unwrap();
    let again = merged(&[&map, &flown(3, 0..20)]).map;
    for found in [map.georeference, again.georeference] {
        let (error_m, covariance_m2) = on_earth(found.unwrap(), 1);
        assert!(error_m.norm() < 1.0 && (1e-3..1.0).contains(&covariance_m2.trace()), "{error_m}");
    }
    assert_eq!(merged(&[&stated, &placed(3, 0..20, 0.5)]).map.georeference, stated.georeference);

    // As if one receiver gave heights above the sea.
    let mut low = placed(5, 0..12, 1.0);
    low.georeference.as_mut().unwrap().origin.altitude_m -= 48.0;
    let found = merged(&[&low, &placed(4, 0..12, 0.1)]).map.georeference.unwrap();
    let (error_m, covariance_m2) = on_earth(found, 5);
    assert!(error_m.norm() < 1.5 && covariance_m2.m33 > 40.0 * 40.0, "{error_m}");
}

#[test]
fn the_order_changes_only_the_frame_and_a_repeat_nothing() {
    let [a, b, c] = [(0, 0..12), (1, 7..21), (2, 3..30)].map(|it| flown(it.0, it.1));
    let reread = |map: SavedMap| from_text(&to_text(&map)).unwrap();
    let all = reread(merged(&[&a, &b, &c]).map);
    let stepwise = merged(&[&a, &reread(merged(&[&c, &b]).map)]).map;
    for (first, second) in all.beacons.iter().zip(&stepwise.beacons) {
        assert!((first.position_m - second.position_m).amax() < 1e-4);
        assert!((first.covariance_m2 - second.covariance_m2).amax() < 1e-5);
    }
    let again = merged(&[&all, &b, &stepwise]);
    assert_eq!((to_text(&again.map), again.redundant), (to_text(&all), vec![1, 2]));
    assert_true(&merged(&[&b, &all]).map, frame_of(1), 30);
}

#[test]
fn a_flight_that_loaded_a_map_supersedes_it_in_the_first_maps_frame() {
    let (a, b) = (flown(0, 0..12), flown(1, 5..20));
    let later = SavedMap { pieces: Vec::new(), ..merged(&[&b, &a]).map };
    assert_eq!(merged(&[&later, &a]).map, later);
    assert_true(&merged(&[&a, &later]).map, frame_of(0), 20);
}

proptest! {
    #![proptest_config(crate::io::log::fuzz::seeded(60))]

    /// Each step flies afresh, flies from a loaded map, merges two, or forgets a map's origin.
    #[test]
    fn no_flight_counts_twice(steps in prop::collection::vec((0..4, 0..99usize, 0..99usize), 2..9)) {
        let flight = |name: u64| anchored(name, (name as usize % 3)..(8 + name as usize % 4));
        // Each with the flights that it truly holds.
        let mut maps = vec![(flight(0), vec![0])];
        for (name, (kind, first, second)) in (1..).zip(steps) {
            let [(a, in_a), (b, in_b)] = [first, second].map(|it| maps[it % maps.len()].clone());
            let whole = |map: SavedMap| SavedMap { pieces: Vec::new(), ..map };
            maps.push(match kind {
                0 => (flight(name), vec![name]),
                1 => {
                    // As the estimator does: it takes the loaded map for independent.
                    let mut loaded = whole(a.clone());
                    loaded.origin.flights = [(u64::MAX, 1)].into();
                    let mut map = whole(merged(&[&loaded, &flight(name)]).map);
                    map.origin = a.named_origin();
                    map.origin.flights.insert(name, 100);
                    (map, [in_a, vec![name]].concat())
                }
                2 => (merged(&[&a, &b]).map, [in_a, in_b].concat()),
                _ => (SavedMap { origin: Default::default(), ..whole(a) }, in_a),
            });
        }
        let all: Vec<&SavedMap> = maps.iter().rev().take(3).map(|it| &it.0).collect();
        let flights = maps.iter().rev().take(3).flat_map(|it| it.1.clone());
        let once: Vec<SavedMap> = flights.map(flight).collect();
        let (found, best) = (merged(&all).map, merge(&once).unwrap().map);
        prop_assert_eq!(found.beacons.len(), best.beacons.len());
        for (found, best) in found.beacons.iter().zip(&best.beacons) {
            prop_assert!(found.covariance_m2.trace() >= 0.99 * best.covariance_m2.trace());
        }
    }
}

#[test]
fn a_moved_beacon_is_reported_and_keeps_both_places() {
    for moved_m in [0.8, 20.0] {
        let (a, mut b) = (flown(0, 0..12), flown(1, 4..20));
        b.beacons[2].position_m.y += moved_m;
        let Merged { map, moved, .. } = merged(&[&a, &b]);
        assert!(moved.len() == 1 && moved[0].0 == id(6) && (moved[0].1 - moved_m).abs() < 0.25);
        assert_eq!(map.beacons[6].hypotheses.len(), 2);
        assert!((map.beacons[6].position_m - a.beacons[6].position_m).norm() < 0.15);
        assert_true(&map, frame_of(0), 19);
    }
}

fn flat(mut map: SavedMap) -> SavedMap {
    map.memory.shared_m.values_mut().for_each(|shared_m| shared_m.row_mut(2).fill(0.0));
    for beacon in &mut map.beacons {
        beacon.position_m.z = 0.0;
        beacon.covariance_m2.row_mut(2).fill(0.0);
        beacon.covariance_m2.column_mut(2).fill(0.0);
    }
    map
}

#[test]
fn maps_that_cannot_be_joined_are_refused_with_the_reason() {
    assert_eq!(refusal([flown(0, 0..12), flown(1, 10..20)]), Refusal::TooFew(2));
    let mut elsewhere = flown(1, 50..62);
    elsewhere.beacons.iter_mut().enumerate().for_each(|(index, it)| it.id = id(index));
    assert!(matches!(refusal([flown(0, 0..12), elsewhere]), Refusal::Disagrees { common: 12, .. }));
    assert_eq!(refusal([flown(0, 0..12), flat(flown(1, 0..12))]), Refusal::Dimensions);
    let on_a_mast = [0, 8].map(|flight| {
        let mut map = flown(flight, 0..4);
        map.beacons.iter_mut().for_each(|it| it.position_m = Vector3::z() * it.position_m.z);
        map
    });
    assert_eq!(refusal(on_a_mast), Refusal::Unclear(4));
}

#[test]
fn planar_maps_stay_planar_and_anchors_stay_put() {
    let map = merged(&[&flat(flown(0, 0..12)), &flat(flown(1, 6..20))]).map;
    assert_eq!((map.beacons.len(), map.is_planar()), (20, Some(true)));
    let (a, b) = (anchored(1, 0..5), anchored(2, 5..10));
    let map = merged(&[&a, &b]).map;
    assert_eq!(map.beacons[10..], a.beacons[5..]);
    assert_true(&map, Placement::default(), 10);
}

#[test]
fn a_flight_that_knows_left_from_right_settles_one_that_does_not() {
    let mirror = Placement { is_mirrored: true, ..Placement::default() };
    let (mut a, b) = (mirror.map(&flown(0, 0..12)), flown(1, 6..20));
    assert!(matches!(refusal([a.clone(), b.clone()]), Refusal::Disagrees { .. }));
    a.origin.is_handed = false;
    let (first, second) = (merged(&[&a, &b]), merged(&[&b, &a]));
    assert!(first.is_first_mirrored && first.map.origin.is_handed && !second.is_first_mirrored);
    assert_true(&first.map, frame_of(0), 20);
    assert_true(&second.map, frame_of(1), 20);
}

/// As a flight at this height would have it.
fn level(mut map: SavedMap, height_m: f64) -> SavedMap {
    map.memory.shared_m.clear();
    for beacon in map.beacons.iter_mut().filter(|it| it.state == BeaconState::Verified) {
        let apart_m = Vector3::z() * 2.0 * (height_m - beacon.position_m.z);
        let places_m = [beacon.position_m + apart_m, beacon.position_m];
        beacon.hypotheses = places_m.map(|it| Hypothesis { position_m: it, weight: 0.5 }).into();
        (beacon.position_m, beacon.state) = (places_m[0], BeaconState::Ambiguous);
        beacon.covariance_m2 += apart_m * apart_m.transpose();
    }
    map
}

#[test]
fn a_beacons_mirror_image_is_settled_by_another_flight() {
    let exact = |flight| {
        let mut map = anchored(flight, 0..10);
        for (index, beacon) in map.beacons.iter_mut().take(10).enumerate() {
            (beacon.position_m, beacon.covariance_m2) = (true_m(index), Matrix3::identity() * 1e-3);
        }
        map
    };
    let heights = |height_m| merged(&[&level(exact(0), 7.0), &level(exact(1), height_m)]).map;
    assert_true(&heights(9.0), Placement::default(), 10);
    assert_true(&heights(7.0), Placement::default(), 0);
    let map = merged(&[&level(flown(0, 0..12), 9.0), &flown(1, 4..20)]).map;
    assert_true(&map, frame_of(0), 16);
}

#[test]
fn a_beacon_that_one_flight_only_roughly_placed_can_be_the_third_in_common() {
    let (a, mut b) = (flown(0, 0..12), flown(1, 9..20));
    b.beacons[0].state = BeaconState::Ambiguous;
    b.beacons[0].covariance_m2.m33 += 2.0;
    assert_true(&merged(&[&a, &b]).map, frame_of(0), 20);
}

#[test]
fn maps_of_unknown_origin_merge_without_growing_surer() {
    let [a, b] = [0, 1].map(|flight| SavedMap::from(&flown(flight, 0..12).beacons[..]));
    let map = merged(&[&a, &b]).map;
    assert_true(&map, frame_of(0), 12);
    for (beacon, first) in map.beacons.iter().zip(&a.beacons) {
        assert!(beacon.covariance_m2.trace() > 0.95 * first.covariance_m2.trace());
    }
    assert_eq!(merged(&[&map, &b]).map, map);
}

#[test]
fn five_thousand_beacons_merge() {
    let maps: Vec<SavedMap> =
        (0..6).map(|it| flown(it as u64, 800 * it..800 * it + 1000)).collect();
    let errors = errors(&merge(&maps).unwrap().map, frame_of(0));
    assert_eq!(errors.len(), 5000);
    assert!(mean(errors.iter().map(|it| it.1)).unwrap() < 8.0);
}

#[test]
fn a_pose_goes_with_its_map() {
    let frame = fuse(&[&flown(3, 0..12), &flown(0, 0..12)], std::cmp::Reverse).fits[0].unwrap();
    let own = Pose {
        position_m: frame_of(3).place_m(true_m(40)),
        orientation: yaw_rotation(frame_of(3).heading_rad(0.5)),
        ..Pose::default()
    };
    let pose = frame.pose(&own);
    assert!((pose.position_m - true_m(40)).norm() < 1.0 && pose.integrity.horizontal_m > 0.1);
    assert!((yaw_of(&pose.orientation) - 0.5).abs() < 0.03);
}

#[test]
fn a_beacon_that_is_being_sought_again_still_joins_two_maps_by_its_old_place() {
    let blocked = |mut map: SavedMap| {
        let beacon = &mut map.beacons[2];
        let cloud =
            (0..40).map(|it| Hypothesis { position_m: true_m(100 + it), weight: 0.5 / 40.0 });
        beacon.hypotheses[0].weight = 0.5;
        beacon.hypotheses.extend(cloud);
        (beacon.state, beacon.covariance_m2) =
            (BeaconState::Ambiguous, Matrix3::identity() * 500.0);
        map.memory.shared_m.remove(&id(2));
        map
    };
    for first in [flown(0, 0..3), blocked(flown(0, 0..3))] {
        let map = merged(&[&first, &blocked(flown(1, 0..3))]).map;
        assert!(
            map.beacons
                .iter()
                .zip(0..)
                .all(|(it, index)| (it.position_m - true_m(index)).norm() < 0.8),
            "{map:?}"
        );
    }
}
