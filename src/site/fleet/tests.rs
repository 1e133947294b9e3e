use proptest::prelude::*;

use super::wire::{Fault, Packet};
use super::*;
use crate::cli::fleet::crew::{Crew, Vehicle};
use crate::cli::fleet::{Errors, truth_m};
use crate::sim::Scenario;
use crate::site::merge::tests::{flown, placed};
use crate::types::measurement::{Measurement, Range};

fn scenario(vehicle: usize, more: &[&str]) -> Scenario {
    let own = format!("vehicle={vehicle}");
    let small = ["area=[45, 24, 8]", "beacons.count=14", "range.max=20", "range.rate=40", &own];
    Scenario::load("fleet", &[&small[..], more].concat()).unwrap()
}

fn report(vehicle: &Vehicle, now_s: f64) -> (BTreeMap<&'static str, String>, Status) {
    let mut status = Status::default();
    (vehicle.fleet.report(&vehicle.pipeline, now_s, &mut status), status)
}

#[test]
fn a_fleet_comes_to_one_map_through_a_split_a_restart_a_death_and_a_late_start() {
    let scenarios = [1, 2, 3].map(|vehicle| scenario(vehicle, &["duration=100"]));
    let mut crew = Crew::new(&scenarios[..2], 0, 0.2).unwrap();
    crew.vehicles[1].is_linked = false;
    crew.fly_until(30.0);
    assert_eq!(report(&crew.vehicles[0], 30.0).0["joined"], "1");
    crew.vehicles[1].is_linked = true;
    crew.fly_until(45.0);
    crew.vehicles[1] = Vehicle::new(&scenarios[1], 0, 45.0).unwrap();
    crew.fly_until(55.0);
    crew.vehicles[0] = Vehicle::new(&scenarios[2], 0, 55.0).unwrap();
    crew.fly_until(112.0);

    let truth_m = truth_m(&scenarios[0], 0);
    let [first, second] = [0, 1].map(|index| crew.vehicles[index].estimate().beacons);
    let errors = Errors::of(&first, &truth_m);
    assert!(errors.verified == 14 && errors.rmse_m < 0.15, "{errors}");
    for (a, b) in first.iter().zip(&second) {
        assert!(a.id == b.id && (a.position_m - b.position_m).norm() < 0.05, "{a:?} {b:?}");
    }
    for (vehicle, scenario) in crew.vehicles.iter().zip([&scenarios[2], &scenarios[1]]) {
        let (figures, status) = report(vehicle, 112.0);
        assert_eq!((&*figures["joined"], &status.warnings[..]), ("4", &[][..]));
        assert!(vehicle.frame_changes > 0 && vehicle.fleet.sent_bytes() < 67 * 16_500);
        let pairs_m = first.iter().map(|it| [it.position_m, truth_m[&it.id]]);
        let laying = crate::evaluation::report::Freedom::Level.fit(pairs_m).unwrap();
        let found_m = laying.onto_truth(vehicle.estimate().pose.unwrap().position_m);
        let true_m = scenario.truth(0).path.last().unwrap().position_m - scenarios[0].start_m();
        assert!((found_m - true_m).norm() < 0.4, "{found_m} {true_m}");
    }
    assert_eq!(
        report(&crew.vehicles[1], 112.0).1.advice,
        ["drone1 is silent, and its map is kept"]
    );
}

#[test]
fn a_peer_from_another_site_is_left_out_and_named_and_its_tag_is_not_mapped() {
    let scenarios = [1, 2].map(|vehicle| scenario(vehicle, &["vehicles=2", "range.max=40"]));
    let mut crew = Crew::new(&scenarios, 0, 0.2).unwrap();
    crew.vehicles[1] = Vehicle::new(&scenarios[1], 1, 0.0).unwrap();
    // The other's tag is heard before its owner is.
    for second in 1..=45 {
        crew.vehicles[1].is_linked = second > 10;
        crew.fly_until(second.into());
        let (time_s, range_m) = (f64::from(second), 15.0 + 0.1 * f64::from(second));
        let range = Range { time_s, from: "T1".into(), to: "T2".into(), range_m, variance_m2: 0.0 };
        crew.vehicles[0].pipeline.push(Measurement::Range(range));
    }
    let vehicle = &crew.vehicles[0];
    let warnings = report(vehicle, 45.0).1.warnings;
    assert!(warnings[0].starts_with("the map of drone2 is left out: only"), "{warnings:?}");
    assert_eq!((vehicle.estimate(), vehicle.frame_changes), (vehicle.pipeline.estimate(), 0));
    assert!(vehicle.pipeline.saved_map().beacons.iter().all(|it| it.id.starts_with('B')));
    assert!(vehicle.pipeline.status().rejected["other_vehicle"] > 30);
}

fn share(beacons: usize) -> Share {
    let (vehicle, tags) = ("drone".into(), vec!["T".into()]);
    Share { vehicle, tags, flight: 5, since_s: 1.7e9, map: placed(5, 0..beacons, 0.5) }
}

#[test]
fn a_piece_keeps_its_places_and_covariances_on_the_way() {
    let (sent, found) = (share(30), Share::decode(&share(30).encode()).unwrap());
    assert_eq!((&found.map.origin, &found.tags), (&sent.map.origin, &sent.tags));
    for (a, b) in sent.map.beacons.iter().zip(&found.map.beacons) {
        assert!(a.position_m == b.position_m && (a.covariance_m2 - b.covariance_m2).amax() < 1e-4);
    }
    let between = |share: &Share| {
        let shared_m: Vec<_> = share.map.memory.shared_m.values().collect();
        shared_m[0] * shared_m[9].transpose()
    };
    assert!((between(&sent) - between(&found)).amax() < 1e-4);
}

#[test]
fn a_place_on_the_earth_follows_the_piece_and_serves_a_vehicle_that_has_none() {
    let (sent, mut unplaced) = (share(12), share(12));
    unplaced.map.georeference = None;
    let (bytes, older) = (sent.encode(), unplaced.encode());
    assert!(bytes.starts_with(&older[..older.len() - 4]) && bytes[0] == 1);
    assert_eq!(Share::decode(&older).unwrap().map.georeference, None);
    let peer = Share::decode(&bytes).unwrap();
    assert_eq!(peer.map.georeference, sent.map.georeference);

    let own = Share { flight: 2, map: flown(2, 0..12), ..unplaced };
    let (config, shares) = (Config::default(), [own, peer].map(Arc::new).into());
    let (mut fleet, pipeline) = (Fleet::new("own", 1, &config), Pipeline::new(&config).unwrap());
    fleet.adopt(Survey { shares, tags: BTreeSet::new(), resets: 0 }.fuse());
    let Estimate { beacons, georeference, .. } = fleet.estimate(&pipeline);
    let found = georeference.unwrap().geodetic(beacons[3].position_m);
    let known = sent.map.georeference.unwrap().geodetic(sent.map.beacons[3].position_m);
    assert!(found.way_to_m(&known).norm() < 1.0);
}

#[test]
fn a_large_piece_crosses_a_slow_link_within_the_rate() {
    let mut ends = [1, 2].map(|session| Exchange::new(session, Vec::new(), 2000.0));
    let mut own = share(500);
    for tick in 0..600 {
        let now_s = f64::from(tick) / 10.0;
        own.map.origin.flights.insert(5, 100 + tick as u64);
        ends[0].offer(&Arc::new(own.clone()), now_s);
        for from in [0, 1] {
            ends[from].poll(now_s).iter().for_each(|it| ends[1 - from].receive("peer", it, now_s));
        }
    }
    assert_eq!(ends[1].shares().next().unwrap().map.beacons.len(), 500);
    assert!(ends[0].sent_bytes < 61 * 2000 && ends[1].faults == 0);
}

fn resealed(mut bytes: Vec<u8>, edits: &[(prop::sample::Index, u8)]) -> Vec<u8> {
    bytes.truncate(bytes.len() - 4);
    edits.iter().for_each(|(place, byte)| *place.get_mut(&mut bytes) = *byte);
    bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
    bytes
}

#[test]
fn a_damaged_packet_is_counted() {
    let mut bytes = Packet::Hello(Default::default()).encode(1);
    bytes[3] ^= 1;
    let mut exchange = Exchange::new(2, Vec::new(), 2000.0);
    [&bytes[..], &[], &[0; 5000]].iter().for_each(|it| exchange.receive("peer", it, 0.0));
    assert_eq!((exchange.faults, exchange.peer_count(0.0)), (3, 0));
    assert_eq!(Packet::decode(&bytes), Err(Fault::Damaged));
}

proptest! {
    #![proptest_config(crate::io::log::fuzz::seeded(400))]

    #[test]
    fn a_mutated_piece_is_refused_or_fused_to_finite_numbers(
        edits in prop::collection::vec(any::<(prop::sample::Index, u8)>(), 1..6),
    ) {
        if let Ok(peer) = Share::decode(&resealed(share(6).encode(), &edits)) {
            let map = merge::fuse(&[&flown(0, 0..8), &peer.map], |it| it).map;
            let sums = map.beacons.iter().map(|it| it.position_m.sum() + it.covariance_m2.sum());
            prop_assert!(sums.sum::<f64>().is_finite());
            prop_assert!(map.georeference.is_none_or(|it| it.covariance.sum().is_finite()));
        }
    }

    #[test]
    fn mutated_packets_never_panic(
        edits in prop::collection::vec(any::<(prop::sample::Index, u8)>(), 1..3),
        spoiled in 0..8usize,
    ) {
        let mut ends = [1, 2].map(|session| Exchange::new(session, vec!["T".into()], 1e5));
        ends[0].offer(&Arc::new(share(20)), 0.0);
        let mut count = 0;
        for (now_s, from) in (0..16).map(|tick| (f64::from(tick), tick as usize % 2)) {
            for bytes in ends[from].poll(now_s) {
                let bytes = if count == spoiled { resealed(bytes, &edits) } else { bytes };
                ends[1 - from].receive("peer", &bytes, now_s);
                count += 1;
            }
        }
        prop_assert!(ends[1].shares().count() <= 1);
    }
}
