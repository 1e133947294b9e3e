//! Pages of made-up flights. With `RO_SLAM_PAGES` set to a folder, they are written there to look at.

use std::collections::BTreeMap;

use nalgebra::{Isometry3, Matrix3, Point3, Vector3};

use crate::evaluation::report::plot::Ink;
use crate::evaluation::report::track::MAX_FIXES;
use crate::evaluation::report::{IntegrityScore, Record, Recorder};
use crate::io::log::{Notes, TruePose, Truth};
use crate::math::rotation::{bearing_rad, yaw_rotation};
use crate::pipeline::{Pipeline, Status};
use crate::types::config::Config;
use crate::types::estimate::{Beacon, BeaconState, Estimate, Hypothesis, Pose};
use crate::types::integrity::IntegrityState::{self, Degraded, Lost, Starting, Tracking};
use crate::types::integrity::{Integrity, Suspect};
use crate::types::measurement::{Altitude, Imu, Measurement, NodeId, Odometry, Range};

const SPACING_M: f64 = 10.0;
/// A beacon is ambiguous for this long after it was first heard.
const AMBIGUOUS_S: f64 = 20.0;

/// Beacons on a square grid, and a vehicle that sweeps over them and ranges to those around it.
struct Flight {
    ids: Vec<NodeId>,
    duration_s: f64,
    rate_hz: f64,
    config: Config,
    has_truth: bool,
    /// Carries the truth into the map frame.
    frame: Isometry3<f64>,
    /// Each pose's state, suspect and error along x, from its time.
    pose: fn(f64) -> (IntegrityState, Option<Suspect>, f64),
    /// From a range's time and beacon: `None` if it is never heard, and else whether it is rejected.
    range: fn(f64, usize) -> Option<bool>,
}

impl Flight {
    fn new(beacons: usize, duration_s: f64) -> Self {
        Self {
            ids: (1..=beacons).map(|number| format!("B{number}").into()).collect(),
            duration_s,
            rate_hz: 20.0,
            config: Config::default(),
            has_truth: true,
            frame: Isometry3::identity(),
            pose: |_| (Tracking, None, 0.0),
            range: |_, _| Some(false),
        }
    }

    fn side(&self) -> usize {
        (self.ids.len() as f64).sqrt().ceil() as usize
    }

    fn beacon_m(&self, index: usize) -> Vector3<f64> {
        let [column, row] = [index % self.side(), index / self.side()].map(|it| it as f64);
        Vector3::new(SPACING_M * column, SPACING_M * row, (index % 3) as f64)
    }

    fn vehicle_m(&self, time_s: f64) -> Vector3<f64> {
        let half_m = SPACING_M * (self.side() as f64 - 1.0).max(1.0) / 2.0;
        let [x, y] = [2.0, 0.13].map(|speed_m_s| 1.0 - (speed_m_s * time_s / half_m).cos());
        Vector3::new(half_m * x, half_m * y, 4.0 + (0.05 * time_s).sin())
    }

    fn mapped_m(&self, true_m: Vector3<f64>) -> Vector3<f64> {
        (self.frame * Point3::from(true_m)).coords
    }

    /// One of the sixteen around the vehicle, in turn.
    fn polled(&self, step: usize, vehicle_m: Vector3<f64>) -> usize {
        if self.ids.len() <= 16 {
            return step % self.ids.len();
        }
        let corner =
            |axis: usize| ((vehicle_m[axis] / SPACING_M - 1.0) as usize).min(self.side() - 4);
        ((corner(1) + step / 4 % 4) * self.side() + corner(0) + step % 4).min(self.ids.len() - 1)
    }

    fn estimate(&self, first_heard_s: &[Option<f64>], time_s: f64) -> Estimate {
        let beacon = |(index, first_s): (usize, &Option<f64>)| {
            let (id, place_m) = (self.ids[index].clone(), self.mapped_m(self.beacon_m(index)));
            let doubt_m = AMBIGUOUS_S - (time_s - (*first_s)?);
            if doubt_m <= 0.0 {
                return Some(Beacon::at(
                    id,
                    BeaconState::Verified,
                    place_m,
                    Matrix3::identity() * 0.01,
                ));
            }
            let hypothesis = |step: i32| Hypothesis {
                position_m: place_m + yaw_rotation(step.into()) * Vector3::x() * doubt_m,
                weight: 1.0 / 200.0,
            };
            let beacon =
                Beacon::at(id, BeaconState::Ambiguous, place_m, Matrix3::identity() * doubt_m);
            Some(Beacon { hypotheses: (0..200).map(hypothesis).collect(), ..beacon })
        };
        let mut beacons: Vec<Beacon> =
            first_heard_s.iter().enumerate().filter_map(beacon).collect();
        beacons.sort_by(|a, b| a.id.cmp(&b.id));
        Estimate { beacons, ..Estimate::default() }
    }

    fn truth(&self) -> Truth {
        let pose = |step| {
            let time_s = f64::from(step) / 4.0 - 1.0;
            TruePose { time_s, position_m: self.vehicle_m(time_s), orientation: None }
        };
        let beacons = self.ids.iter().enumerate().map(|(it, id)| (id.clone(), self.beacon_m(it)));
        let path = (0..4 * (self.duration_s as i32 + 2)).map(pose).collect();
        if self.has_truth { Truth { path, beacons: beacons.collect() } } else { Truth::default() }
    }

    fn pose_at(&self, time_s: f64) -> Pose {
        let (state, suspect, error_m) = (self.pose)(time_s);
        let position_covariance_m2 = Matrix3::from_diagonal(&[0.01, 0.01, 0.04].into());
        let heading_m = self.vehicle_m(time_s + 0.1) - self.vehicle_m(time_s);
        Pose {
            time_s,
            position_m: self.mapped_m(self.vehicle_m(time_s)) + Vector3::x() * error_m,
            orientation: yaw_rotation(bearing_rad(heading_m)),
            position_covariance_m2,
            integrity: Integrity { suspect, ..Integrity::of(state, &position_covariance_m2) },
            ..Pose::default()
        }
    }

    /// `check` sees the record first.
    fn fly(&self, name: &str, check: impl FnOnce(&Record)) -> (String, IntegrityScore) {
        let truth = self.truth();
        let mut recorder = Recorder::new(&self.config, &truth);
        let mut first_heard_s = vec![None; self.ids.len()];
        let (mut received, mut used) = (0, 0);
        for step in 0..(self.duration_s * self.rate_hz) as usize {
            let time_s = step as f64 / self.rate_hz;
            let vehicle_m = self.vehicle_m(time_s);
            let index = self.polled(step, vehicle_m);
            if let Some(is_rejected) = (self.range)(time_s, index) {
                let error_m = 0.1 * (step as f64).powi(2).sin() + 3.0 * f64::from(is_rejected);
                let range_m = (self.beacon_m(index) - vehicle_m).norm() + error_m;
                let (from, to) = ("robot".into(), self.ids[index].clone());
                let range = Range { time_s, from, to, range_m, variance_m2: 0.0 };
                recorder.measurement(&Measurement::Range(range.clone()));
                recorder.range_fate(&range, is_rejected.then_some("outlier"));
                first_heard_s[index].get_or_insert(time_s);
                (received, used) = (received + 1, used + u64::from(!is_rejected));
            }
            recorder.pose(&self.pose_at(time_s));
            recorder.map(|| self.estimate(&first_heard_s, time_s));
            recorder.suspects(|| vec![format!("link {}", self.ids[0])]);
        }
        let record = recorder.finish(self.estimate(&first_heard_s, self.duration_s));
        check(&record);
        let status = Status {
            received: [("ranges", received)].into(),
            used: [("ranges", used), ("odometry", 1)].into(),
            ..Status::default()
        };
        let html = record.html(name, &status, &Notes::default());
        keep(name, &html);
        (html, record.integrity(&status))
    }
}

fn keep(name: &str, html: &str) {
    if let Some(folder) = std::env::var_os("RO_SLAM_PAGES") {
        std::fs::write(std::path::Path::new(&folder).join(format!("{name}.html")), html).unwrap();
    }
}

#[track_caller]
fn assert_says(html: &str, phrases: &[&str]) {
    let verdict = &html[html.find("<h1>").unwrap()..html.find("<dl>").unwrap()];
    phrases.iter().for_each(|phrase| assert!(html.contains(phrase), "no {phrase:?}: {verdict}"));
}

#[test]
fn a_sound_flight_is_called_sound_and_its_ids_are_in_natural_order() {
    let mut flight = Flight::new(12, 100.0);
    flight.config.set("range.sigma", "0.25").unwrap();
    let (html, score) = flight.fly("sound", |_| ());
    let version = concat!("ro_slam ", env!("CARGO_PKG_VERSION"));
    assert_says(
        &html,
        &["no fault was found", "100% of the 2000 ranges", version, ">range.sigma<"],
    );
    for marker in ["<bdi title=\"", "Ranges of ", "<tr><td class=\"text\">"] {
        let place = |id| html.find(&format!("{marker}{id}")).unwrap();
        assert!(place("B2") < place("B10"), "{marker}");
    }
    let place = |text| html.find(text).unwrap();
    assert!(place("<nav") < place(">x (m)</th>") && place(">x (m)</th>") < place("Replay</h2>"));
    assert!(!html.contains("Suspected inputs"));
    let [horizontal, vertical] =
        [score.horizontal_bound_m, score.vertical_bound_m].map(Option::unwrap);
    assert!((horizontal.p50 - 0.43).abs() < 1e-9 && (vertical.max - 0.86).abs() < 1e-9);
}

#[test]
fn the_verdict_names_each_fault_and_its_time() {
    let flight = Flight {
        pose: |time_s| match time_s {
            ..10.0 => (Starting, None, 9.0),
            30.0..50.0 => (Degraded, Some(Suspect::Link), 0.0),
            60.0..65.0 => (Degraded, Some(Suspect::Odometry), 0.0),
            80.0..85.0 => (Lost, None, 5.0),
            _ => (Tracking, None, 0.0),
        },
        range: |time_s, index| match (time_s, index) {
            (80.0..85.0, _) | (55.0..75.0, 2) => None,
            (30.0..50.0, 0) => Some(true),
            _ => Some(false),
        },
        ..Flight::new(4, 100.0)
    };
    let (html, score) = flight.fly("faults", |_| ());
    assert_says(
        &html,
        &[
            "lost for a time, and found again",
            "lost for 5.0 s, starting at 80.0 s",
            "degraded 2 times, for 25.0 s in all, first at 30.0 s",
            "suspected the odometry of lying for 5.0 s, starting at 60.0 s",
            "links were those to B1 (at 30.0 s)",
            "No radio was heard for 5.0 s",
            "wrong from B1 (21.1%, with a burst at 30.0 s).",
            "dropouts of B3 (20.2 s, starting at 54.9 s).",
            "odometry suspected",
            "Odometry: horizontal speed",
            "Link to B1",
        ],
    );
    assert!(!html.contains("Link to B2") && !html.contains("Altimeter: height"));
    let shares = [("degraded", 0.25), ("lost", 0.05), ("starting", 0.1), ("tracking", 0.6)];
    assert_eq!(score.states, shares.into());
    assert_eq!(score.suspects, [("link", 0.2), ("odometry", 0.05)].into());
    assert_eq!(score.errors.unwrap().beyond_bounds, 0.0);
}

#[test]
fn poses_from_before_the_first_map_do_not_spoil_the_alignment() {
    let flight = Flight {
        frame: Isometry3::new(Vector3::new(5e5, 4e6, 30.0), Vector3::z() * 2.5),
        pose: |time_s| match time_s {
            ..20.0 => (Starting, None, 50.0),
            70.0..72.0 => (Tracking, None, 1.0),
            _ => (Tracking, None, 0.0),
        },
        ..Flight::new(4, 100.0)
    };
    let spoiled = |record: &Record| assert!(record.score.path.unwrap().aligned_rmse_m > 10.0);
    let (html, score) = flight.fly("aligned", spoiled);
    let errors = score.errors.unwrap();
    assert!(
        errors.aligned && errors.beyond_bounds == 0.025 && errors.path_rmse_m < 0.16,
        "{errors:?}"
    );
    assert_says(
        &html,
        &["further off than it claimed", "2.5% of the usable poses", "first at 70.0 s"],
    );
}

#[test]
fn ids_stay_text_and_the_page_loads_nothing() {
    let ids =
        [r#"</script><img src="x">&"#, "<!--<script>", "'\\\u{2028}\u{202e}é", &"W".repeat(64)];
    let mut flight = Flight { ids: ids.map(NodeId::from).into(), ..Flight::new(4, 40.0) };
    flight.pose = |_| (Degraded, Some(Suspect::Link), 0.0);
    flight.config.set("frame.origin", ids[0]).unwrap();
    let (html, _) = flight.fly("ids", |_| ());
    assert_says(
        &html,
        &["&lt;/script&gt;&lt;img src=&quot;x&quot;&gt;&amp;", "default-src 'none'"],
    );
    assert_eq!([html.matches("<script").count(), html.matches("</script").count()], [2, 2]);
    for banned in ["<img", "<!--", "http:", "https:", "url(", "NaN", "\u{202e}é</"] {
        assert!(!html.contains(banned), "{banned}");
    }
    // The contents link to every heading, and nothing links anywhere else.
    let links = html.split("href").skip(1).map(|it| it.strip_prefix("=\"#").unwrap());
    let headings = html.split("<h2 id=\"").skip(1);
    assert!(links.map(|it| it.split('"').next()).eq(headings.map(|it| it.split('"').next())));
}

#[test]
fn the_page_copes_with_no_truth_no_poses_and_a_runaway() {
    let (html, score) = Flight { has_truth: false, ..Flight::new(4, 30.0) }.fly("no_truth", |_| ());
    assert_says(&html, &["no true path", "Vertical uncertainty"]);
    assert!(score.errors.is_none() && !html.contains("path error"));
    assert_says(&Flight::new(4, 0.0).fly("empty", |_| ()).0, &["never became usable"]);
    for runaway_m in [1e300, f64::NAN] {
        let frame = Isometry3::translation(runaway_m, 0.0, 0.0);
        let (html, _) = Flight { frame, ..Flight::new(4, 30.0) }.fly("runaway", |_| ());
        assert!(html.len() < 500_000 && html.ends_with("</html>\n"), "{}", html.len());
    }
}

#[test]
fn eight_hours_stay_small_and_lose_no_brief_fault() {
    let flight = Flight {
        pose: |time_s| match time_s {
            // One pose, and one that thinning drops.
            18_000.04..18_000.06 => (Lost, None, 0.0),
            _ => (Tracking, None, 0.05 * (0.3 * time_s).sin()),
        },
        range: |time_s, index| match (time_s, index) {
            (6000.0..6020.0, 1) => None,
            (12_000.0..12_060.0, 2) => Some(true),
            _ => Some(false),
        },
        ..Flight::new(8, 8.0 * 3600.0)
    };
    let (html, score) = flight.fly("eight_hours", |record| {
        assert!((MAX_FIXES / 2..=MAX_FIXES).contains(&record.track.fixes.len()));
        let samples = record.radios.by_id.values().map(|radio| radio.samples.len());
        assert!(samples.into_iter().all(|count| (250..=600).contains(&count)));
    });
    assert_eq!(score.states["lost"], 1.0 / 576_000.0);
    let phrases =
        ["trouble at 300.0 min", "B2 (20.4 s, starting at 100.0 min)", "wrong from B3 (0.2%"];
    assert_says(&html, &phrases);
    let state = html.split("aria-label=\"state\"").nth(1).unwrap().lines().next().unwrap();
    assert!(state.contains("fault") && html.len() < 1_500_000, "{}", html.len());
}

#[test]
fn five_thousand_beacons_stay_small_and_the_bad_one_is_shown() {
    let range = |_, index| Some(index == 2520);
    let flight = Flight { range, rate_hz: 10.0, ..Flight::new(5000, 8.0 * 3600.0) };
    let (html, _) = flight.fly("five_thousand", |record| assert!(record.histories.len() > 4900));
    assert_says(&html, &["wrong from B2521 (100%", "Ranges of B2521", "beacons.csv has all"]);
    assert!(!html.contains("dropouts of") && html.len() < 2_500_000, "{}", html.len());
}

#[test]
fn differences_and_fixes_are_held_against_the_path() {
    use crate::sim::{Event, Scenario, Simulator};
    let faults = "faults={nlos: {node: A3, during: [0, 99]}, blackout: [8, 12], gnss_jump: {during: [4, 6]}}";
    let settings =
        ["duration=20", "imu.enabled=false", "gnss.enabled=true", "tdoa.rate=80", faults];
    let scenario = Scenario::load("tdoa", &settings).unwrap();
    let (config, truth) = (scenario.config().unwrap(), scenario.truth(0));
    let mut recorder = Recorder::new(&config, &truth);
    for event in Simulator::new(&scenario, 0) {
        match event {
            Event::Reading(reading) => recorder.measurement(&reading.measurement),
            Event::Truth(it) => recorder.pose(&Pose {
                time_s: it.time_s,
                position_m: it.position_m,
                integrity: Integrity::of(Tracking, &(Matrix3::identity() * 0.01)),
                ..Pose::default()
            }),
            Event::Moved(_) => {}
        }
    }
    let anchor = |(id, place_m)| Beacon::at(id, BeaconState::Anchor, place_m, Matrix3::zeros());
    let beacons = scenario.anchors_m().into_iter().map(anchor).collect();
    let georeference = Some(scenario.gnss.true_georeference());
    let record = recorder.finish(Estimate { beacons, georeference, ..Estimate::default() });
    let (received, used) =
        ([("tdoa", 1000), ("gnss", 100)].into(), [("tdoa", 750), ("gnss", 90)].into());
    let html =
        record.html("tdoa", &Status { received, used, ..Status::default() }, &Notes::default());
    keep("tdoa", &html);
    assert_says(&html, &["75.0% of the 1000 range differences", "90.0% of the 100 GNSS fixes"]);
    assert_says(
        &html,
        &[
            "No radio was heard for 4.",
            "origin at 47.0000000°, 8.0000000°",
            "bears 49.9°",
            "Fixes, north",
        ],
    );
    assert!(!html.contains("ranges were used") && !html.contains("Radios</h2>"));

    let live = crate::evaluation::report::solution::Solution::live(&record, &Status::default());
    for (id, sample) in &record.samples.differences {
        let residual = |it| super::residuals::Residual::of_difference(it, id, &record, &live);
        let late = sample.items().iter().filter_map(residual).filter(|it| it.residual_m > 2.0);
        assert_eq!(2 * late.count() > sample.items().len(), &**id == "A3", "{id}");
    }
}

/// The class of the verdict's point that holds a phrase.
fn ink_of<'a>(html: &'a str, phrase: &str) -> &'a str {
    let point = html.split("<li class=\"").skip(1).find(|it| it.contains(phrase));
    point.unwrap().split('"').next().unwrap()
}

#[test]
fn the_colours_follow_what_matters() {
    let [red, amber, green, grey] =
        [Ink::Fault, Ink::Ambiguous, Ink::Verified, Ink::Truth].map(|it| it.to_string());
    let usable = |pose| {
        ink_of(&Flight { pose, ..Flight::new(4, 10.0) }.fly("usable", |_| ()).0, "were usable")
            .to_owned()
    };
    assert_eq!(usable(|it| (if it < 0.5 { Starting } else { Tracking }, None, 0.0)), green);
    assert_eq!(usable(|it| (if it < 4.3 { Starting } else { Tracking }, None, 0.0)), amber);
    assert_eq!(usable(|it| (if it < 8.0 { Starting } else { Tracking }, None, 0.0)), red);

    let (config, truth) = (Config::default(), Truth::default());
    for (zeros, words, ink) in [(1, "1 range was zero", &grey), (30, "30 ranges were zero", &amber)]
    {
        let mut pipeline = Pipeline::new(&config).unwrap();
        for step in 0..300 {
            let (time_s, range_m) =
                (f64::from(step + 1) / 20.0, if step < zeros { 0.0 } else { 5.0 });
            let (from, to) = ("robot".into(), "B1".into());
            pipeline.push(Measurement::Range(Range {
                time_s,
                from,
                to,
                range_m,
                variance_m2: 0.0,
            }));
        }
        let record = Recorder::new(&config, &truth).finish(Estimate::default());
        assert_eq!(ink_of(&record.html("", &pipeline.status(), &Notes::default()), words), ink);
    }
}

/// The y of each dot and of each corner of the line in a chart, in the SVG's units, by their x.
fn drawn(html: &str, title: &str) -> [BTreeMap<i32, i32>; 2] {
    let chart = html.split(&format!("aria-label=\"{title}\"")).nth(1).unwrap();
    ["scatter fault", "line ink0"].map(|class| {
        let path = chart.split(&format!("class=\"{class}\" d=\"")).nth(1).unwrap();
        let points = path.split('"').next().unwrap().split(['M', 'L']);
        let points = points.filter_map(|it| it.trim_end_matches("h0").split_once(' '));
        points.map(|(x, y)| (x.parse().unwrap(), y.parse().unwrap())).collect()
    })
}

#[test]
fn a_blamed_input_leaves_the_estimates_line_just_while_it_lies() {
    let (config, truth, flight) = (Config::default(), Truth::default(), Flight::new(4, 60.0));
    let mut recorder = Recorder::new(&config, &truth);
    for time_s in (0..1200).map(|step| f64::from(step) / 20.0) {
        let pose = Pose { orientation: yaw_rotation(0.0), ..flight.pose_at(time_s) };
        // In the last third, each input runs away.
        let lie = (time_s - 40.0).max(0.0);
        let position_m = yaw_rotation(1.0) * pose.position_m + Vector3::x() * 9.0 * lie;
        let orientation = *yaw_rotation(1.0);
        let [before_m, after_m] = [-0.1, 0.1].map(|step_s| flight.vehicle_m(time_s + step_s));
        let acceleration_m_s2 =
            (before_m + after_m - 2.0 * pose.position_m) / 0.01 + Vector3::new(lie, 0.0, 9.81);
        for measurement in [
            Measurement::Odometry(Odometry {
                time_s,
                position_m,
                orientation,
                largest_variance: None,
            }),
            Measurement::Altitude(Altitude { time_s, altitude_m: 100.0 + pose.position_m.z + lie }),
            Measurement::Imu(Imu {
                time_s,
                angular_velocity_rad_s: Vector3::zeros(),
                acceleration_m_s2,
            }),
        ] {
            recorder.measurement(&measurement);
        }
        recorder.pose(&pose);
    }
    let suspects = ["odometry", "altimeter", "imu"].map(str::to_owned).into();
    let status = Status { suspects, ..Status::default() };
    let html = recorder.finish(Estimate::default()).html("", &status, &Notes::default());
    for title in ["Odometry: horizontal speed", "Altimeter: height", "Accelerometer: along x"] {
        let [dots, line] = drawn(&html, title);
        let gaps = dots.iter().filter_map(|(x, y)| Some((y - line.range(x..).next()?.1).abs()));
        let gaps = Vec::from_iter(gaps);
        let (honest, lying) = (&gaps[..gaps.len() * 6 / 10], &gaps[gaps.len() * 8 / 10..]);
        assert!(honest.len() > 100 && honest.iter().all(|it| *it < 15), "{title}: {honest:?}");
        assert!(lying.iter().all(|it| *it > 150), "{title}: {lying:?}");
    }
}
