use super::study::BUILT_IN;
use super::*;
use crate::types::estimate::BeaconState;
use crate::types::yaml;

fn plan(text: &str) -> anyhow::Result<Plan> {
    Plan::new(&yaml::from_str::<Study>(text)?, &[])
}

#[test]
fn every_built_in_study_plans() {
    for (name, _) in BUILT_IN {
        let mut study = Study::load(name, None).unwrap();
        study.cases.retain(|case| case.log.is_none());
        if study.cases.is_empty() {
            continue;
        }
        let plan = Plan::new(&study, &[]).unwrap_or_else(|error| panic!("{name}: {error:#}"));
        assert!(plan.rows.len() >= study.cases.len());
    }
}

#[test]
fn sweeps_multiply_and_only_scenario_keys_make_new_worlds() {
    let plan = plan(
        "cases: [{set: {range.sigma: 0.2, frequency: 5}, sweep: {beacons.count: [2, 3]}}]
settings: [{}, {parameters: {guards.recover: false}}]
sweep: {parameters.range.sigma: [0.1, 0.3]}",
    )
    .unwrap();
    assert_eq!((plan.worlds.len(), plan.rows.len()), (2, 8));
    let last = &plan.rows[7];
    assert_eq!(last.labels(), ["field", "beacons.count=3 range.sigma=0.3", "guards.recover=false"]);
    let config = last.config(&plan.worlds[last.world].config(0).unwrap()).unwrap();
    assert_eq!((config.range.sigma_m.value, config.timing.frequency_hz), (0.3, 5.0));
    assert!(!config.guards.recover);
}

#[test]
fn a_bad_study_is_refused_before_any_flight() {
    for (text, message) in [
        ("case: []", "unknown field `case`"),
        ("cases: [{name: x, set: {duraton: 1}}]", "case `x`: unknown key `duraton`"),
        ("settings: [{name: y, parameters: {method: best}}]", "setting `y`"),
        ("sweep: {duration: 5}", "expected a list"),
        ("cases: [{scenario: field, log: a}]", "both"),
        ("cases: [{log: no/such/log}]", "no/such/log"),
    ] {
        let error = format!("{:#}", plan(text).err().unwrap());
        assert!(error.contains(message), "{text}: {error}");
    }
}

#[test]
fn results_do_not_depend_on_the_number_of_threads() {
    let plan =
        plan("{set: {duration: 20}, sweep: {beacons.count: [2, 3], frequency: [5, 10]}}").unwrap();
    let on_threads = |threads| {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
        let outcomes = pool.install(|| run_all(&plan, &(0..3), &|| ())).unwrap();
        let scores = outcomes
            .iter()
            .flat_map(|outcome| &outcome.runs)
            .map(|run| (run.seed, run.score.clone()));
        scores.collect::<Vec<_>>()
    };
    let alone = on_threads(1);
    assert_eq!(alone.len() as u64, plan.run_count(&(0..3)));
    assert_eq!(alone, on_threads(3));
}

#[test]
fn a_beacon_out_of_reach_counts_against_the_map() {
    let runs = fly("field", &["duration=10", "beacons={count: 0, far: [500, 0, 0]}"], 0..2);
    assert_eq!(runs.figure("beacons_over_2m"), 2.0);
    assert_eq!(runs.figure("verified_percent"), 0.0);
    assert_eq!(runs.figure("time_to_verified_s"), f64::INFINITY);
    assert!(runs.figure("path_ratio") < 2.0 && runs.0[0].status.used["ranges"] > 500);
}

#[test]
fn only_verified_beacons_count_as_verified_beyond_five_sigma() {
    let mut runs = fly("field", &["duration=5", "beacons.count=5"], 0..1);
    let beacons = &mut runs.0[0].score.beacons;
    for (beacon, nees) in beacons.iter_mut().zip([1.0, 3.0, 24.0, 26.0, 900.0]) {
        (beacon.state, beacon.nees) = (BeaconState::Verified, nees);
    }
    beacons[4].state = BeaconState::Ambiguous;
    assert_eq!(runs.figure("verified_over_5_sigma_percent"), 25.0);
    assert_eq!(runs.figure("nees_over_25_percent"), 40.0);
}

#[test]
fn the_limit_is_told_everything_where_the_rows_are_told_only_the_site() {
    let [matched, unmatched] = ["matched=true", "matched=false"].map(|told| {
        fly("real_kit", &["duration=10", "faults.start.unknown=true", told], 3..4).0.remove(0)
    });
    assert!(matched.limit.is_some());
    assert_eq!(matched.limit, unmatched.limit);
    assert_ne!(matched.score, unmatched.score);
}
