use nalgebra::{DMatrix, UnitQuaternion, Vector3};
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64;

use super::interval::{Interval, NEXT, PairRow};
use super::*;
use crate::config::{Coasting, Config};
use crate::filter::range_model::{End, reading_m};
use crate::filter::vehicle::{
    HEADING, Motion, ODOMETRY_SCALE, POSITION, RANGE_OFFSET, VEHICLE_STATES, YAW_RATE_BIAS,
};
use crate::filter::{Gaussian, Vehicle};
use crate::methods::{OdometryStep, Start};

const ANCHORS_M: [[f64; 3]; 4] =
    [[-9.0, -9.0, 0.0], [9.0, -9.0, 7.0], [9.0, 9.0, 0.0], [-9.0, 9.0, 7.0]];
const BEACON_M: [f64; 3] = [3.0, 8.0, 5.0];
const EXACT: Effort = Effort { max_iterations: 10, converged_cost: 1e-9 };

/// A filter and its history after a flight with nearly exact ranges, to four anchors and a beacon.
struct Flown {
    config: Config,
    state: Gaussian,
    history: History,
    ends: Vec<End>,
}

impl Flown {
    fn new(has_odometry: bool) -> Self {
        let mut config = Config::default();
        config.motion.yaw_rate_bias_sigma_rad_s = 0.01;
        let path_m = |time_s: f64| {
            Vector3::new(
                4.0 * (0.2 * time_s).cos(),
                4.0 * (0.2 * time_s).sin(),
                3.0 - 2.0 * (0.3 * time_s).cos(),
            )
        };
        let start = Start {
            assumed_above: None,
            position_m: path_m(0.0),
            yaw_rad: Some(0.0),
            yaw_variance_rad2: 0.01,
            ..Start::default()
        };
        let (mut vehicle, mut state) = Vehicle::new(&config, &start);
        for coordinate_m in BEACON_M {
            state.push(coordinate_m, 0.1);
        }
        let mut ends: Vec<End> =
            ANCHORS_M.iter().map(|&anchor_m| End::fixed(anchor_m.into())).collect();
        ends.push(End::estimated(state.mean(), VEHICLE_STATES));
        let mut history = History::new(&vehicle, &state);
        let mut random = Pcg64::seed_from_u64(1);
        for tick in 0..=400 {
            let time_s = f64::from(tick) * 0.05;
            if has_odometry {
                let displacement_m = path_m(time_s) - path_m((time_s - 0.05).max(0.0));
                let step = OdometryStep {
                    time_s,
                    duration_s: 0.05,
                    displacement_m,
                    attitude: UnitQuaternion::identity(),
                    velocity_m_s: Vector3::zeros(),
                    expires_s: time_s + 1.0,
                    unseen_displacement_m: None,
                };
                vehicle.odometry(&mut state, &step);
            }
            vehicle.advance(&mut state, time_s);
            if tick % 10 == 0 {
                history.add_knot(&vehicle, &state, Restart::default());
            }
            let (node, mut row) = (tick as usize % ends.len(), Vec::new());
            if tick < 400 {
                let antenna = vehicle.antenna(&state, Vector3::zeros());
                let range_m = (ends[node].position_m - path_m(time_s)).norm()
                    + random.random_range(-0.03..0.03);
                let end = Landmark::verified(ends[node]).end_at(state.mean());
                let innovation_m =
                    range_m - reading_m(state.mean(), &End::tag(&antenna), &end, &mut row);
                state.update(&row, innovation_m, 0.25);
                history.add_range(
                    history.place(&vehicle, &antenna),
                    Origin::Tag(0),
                    node,
                    range_m,
                    0.25,
                );
            }
        }
        Self { config, state, history, ends }
    }

    fn solve(&self, knots_to_drop: usize) -> Solve {
        let landmarks = self.ends.iter().map(|end| Some(Landmark::verified(*end))).collect();
        let problem = Problem {
            motion: self.config.motion,
            altimeter: self.config.altimeter,
            landmarks,
            known_distances: Vec::new(),
        };
        Solve::new(problem, &self.history, &self.state, EXACT, knots_to_drop)
    }
}

/// The vehicle's position and the beacon's.
fn positions(state: &Gaussian) -> (Vec<f64>, DMatrix<f64>) {
    let indices: Vec<usize> =
        (POSITION..POSITION + 3).chain(VEHICLE_STATES..VEHICLE_STATES + 3).collect();
    (
        indices.iter().map(|&index| state.mean()[index]).collect(),
        state.dense().select_rows(&indices).select_columns(&indices),
    )
}

fn assert_alike(first: &Gaussian, second: &Gaussian, tolerance: f64) {
    let ((first_m, first_m2), (second_m, second_m2)) = (positions(first), positions(second));
    assert!(
        first_m.iter().zip(&second_m).all(|(a, b)| (a - b).abs() <= tolerance),
        "{first_m:?} is not {second_m:?}"
    );
    assert!(
        (&first_m2 - &second_m2).norm() <= tolerance * first_m2.norm(),
        "{first_m2} is not {second_m2}"
    );
}

#[test]
fn where_linearising_is_harmless_the_solve_agrees_with_the_kalman_filter() {
    for has_odometry in [true, false] {
        let mut flown = Flown::new(has_odometry);
        let solved = flown.solve(0).finish(&mut flown.history).unwrap();
        assert_alike(&flown.state, &solved, 0.05);
    }
}

#[test]
fn slicing_the_work_changes_nothing() {
    let mut flown = Flown::new(true);
    let whole = flown.solve(0).finish(&mut flown.history.clone()).unwrap();
    let mut sliced = flown.solve(0);
    let slices = (1..).find(|_| sliced.work(&flown.history, 1)).unwrap();
    assert!(slices > 80);
    assert_alike(&whole, &sliced.finish(&mut flown.history).unwrap(), 0.0);
}

#[test]
fn dropped_knots_leave_their_information_in_the_prior() {
    let mut flown = Flown::new(true);
    let whole = flown.solve(30).finish(&mut flown.history).unwrap();
    assert_eq!(flown.history.knot_count(), 12);
    assert_alike(&whole, &flown.solve(0).finish(&mut flown.history).unwrap(), 1e-3);
}

#[test]
fn releasing_a_held_constant_matches_estimating_it() {
    let mut flown = Flown::new(true);
    let sightings = flown.history.knots.iter_mut().flat_map(|knot| &mut knot.sightings);
    sightings.for_each(|sighting| sighting.reading.value_m += 0.1);
    let held = flown.solve(0).finish(&mut flown.history.clone()).unwrap();
    let release = Release::of(&held, RANGE_OFFSET, 0.5);

    flown.history.restart_constant(RANGE_OFFSET, 0.0, 0.25);
    let free = flown.solve(0).finish(&mut flown.history).unwrap();
    let offset_m = free.mean()[RANGE_OFFSET];
    assert!(offset_m > 0.08 && (release.value - offset_m).abs() < 0.005);
    assert!((release.sigmas - offset_m / free.variance(RANGE_OFFSET).sqrt()).abs() < 0.2);
    for index in VEHICLE_STATES..VEHICLE_STATES + 3 {
        assert!((held.mean()[index] + release.shifts[index] - free.mean()[index]).abs() < 0.01);
    }
}

#[test]
fn jacobians_match_finite_differences() {
    let flown = Flown::new(true);
    let motions = [
        Motion::Odometry,
        Motion::Coasting(Coasting::ConstantVelocity),
        Motion::Coasting(Coasting::RandomWalk),
    ];
    for motion in motions {
        let (start, end) =
            (history::Knot { motion, ..flown.history.knots[5].clone() }, &flown.history.knots[6]);
        let place = start.sightings[3].reading.place;
        let evaluate = |point: &PairRow, constants: &[f64]| {
            let states: [KnotState; 2] =
                [0, NEXT].map(|first| point.fixed_rows::<NEXT>(first).into());
            let interval = Interval::new([&start, end], [&states[0], &states[1]]);
            (
                interval.link(constants, &flown.config.motion, &flown.config.altimeter),
                interval.locate(&place),
            )
        };
        let point = PairRow::from_fn(|index, _| (index as f64).sin());
        let (link, located) = evaluate(&point, &[0.0; VEHICLE_STATES]);
        let mut x_by_knots = PairRow::zeros();
        located.spread(POSITION, 1.0, &mut x_by_knots);
        located.spread(HEADING, located.swing_m.x, &mut x_by_knots);
        for index in 0..2 * NEXT {
            let (moved_link, moved) =
                evaluate(&(point + PairRow::ith(index, 1e-6)), &[0.0; VEHICLE_STATES]);
            assert!(
                ((moved_link.residuals - link.residuals) / 1e-6 - link.by_knots.column(index))
                    .amax()
                    < 1e-4
            );
            assert!(
                ((moved.position_m.x - located.position_m.x) / 1e-6 - x_by_knots[index]).abs()
                    < 1e-5
            );
        }
        for (index, slopes) in
            [(YAW_RATE_BIAS, link.by_yaw_rate_bias), (ODOMETRY_SCALE, link.by_odometry_scale)]
        {
            let mut constants = [0.0; VEHICLE_STATES];
            constants[index] = 1e-6;
            assert!(
                ((evaluate(&point, &constants).0.residuals - link.residuals) / 1e-6 - slopes)
                    .amax()
                    < 1e-4
            );
        }
    }
}
