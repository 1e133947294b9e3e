//! Damaged bags. `test/bags` checks whole ones against independent writers.

use std::sync::LazyLock;

use proptest::prelude::*;

use super::container::ReadFields;
use super::*;

const NAMES: [&str; 6] =
    ["none.mcap", "lz4.mcap", "zstd.mcap", "none.bag", "bz2.bag", "small_pages.db3"];

static SEEDS: LazyLock<Vec<Vec<u8>>> = LazyLock::new(|| {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("test/data/seeds");
    NAMES.map(|name| std::fs::read(folder.join(name)).unwrap()).into()
});

fn read(bytes: &[u8]) -> Result<(Vec<Measurement>, Notes)> {
    let file = tempfile::NamedTempFile::new()?;
    std::fs::write(&file, bytes)?;
    let (mut notes, mut measurements) = (Notes::default(), Vec::new());
    let (bag, _) =
        Bag::open(file.path(), vec![file.path().into()], &mut Config::default(), &mut notes)?;
    bag.play(|measurement| {
        measurements.push(measurement);
        Ok(())
    })?;
    Ok((measurements, notes))
}

#[test]
fn every_format_gives_the_same_measurements() {
    let (expected, _) = read(&SEEDS[0]).unwrap();
    assert_eq!(expected.len(), 12);
    for seed in SEEDS.iter() {
        let (measurements, notes) = read(seed).unwrap();
        assert_eq!((&measurements, notes.warnings), (&expected, Vec::new()));
    }
}

#[test]
fn a_cut_bag_gives_what_it_holds_warns_and_invents_nothing() {
    /// Less than any message, and odd, so that the cuts fall within every kind of field.
    const STEP_BYTES: usize = 23;
    for (name, seed) in NAMES.iter().zip(SEEDS.iter()) {
        let (whole, _) = read(seed).unwrap();
        let given = |length| {
            // With no range left there is no flight, and the bag is refused.
            let Ok((measurements, notes)) = read(&seed[..length]) else { return 0 };
            assert!(measurements.iter().all(|it| whole.contains(it)), "{name}, {length} bytes");
            assert_eq!(notes.damaged_files, 1, "{name}, {length} bytes");
            measurements.len()
        };
        let mut counts: Vec<usize> = (0..seed.len()).rev().step_by(STEP_BYTES).map(given).collect();
        counts.dedup();
        assert!(counts.is_sorted_by(|longer, shorter| longer > shorter), "{name}: {counts:?}");
        // The SQLite file ends with a page of messages, and the others with their indexes.
        let on_last_page = if name.ends_with(".db3") { 3 } else { 0 };
        assert!(counts[0] >= whole.len() - on_last_page, "{name}: {counts:?}");
        if name.starts_with("none") || name.ends_with(".db3") {
            assert!(counts.len() >= 4, "{name} is not read piece by piece: {counts:?}");
        }
    }
}

#[test]
fn a_ros1_chunk_that_was_never_closed_is_read() {
    let mut bag = SEEDS[3].clone();
    let after = |bag: &[u8], mark: &[u8]| {
        bag.windows(mark.len()).position(|it| it == mark).unwrap() + mark.len()
    };
    let (index_position, size) = (after(&bag, b"index_pos="), after(&bag, b"size="));
    let length = u32::from_le_bytes(bag[size..size + 4].try_into().unwrap()) as usize;
    // `size` is the last field of the chunk's header, so the length of its data follows.
    bag[index_position..index_position + 8].fill(0);
    bag[size..size + 8].fill(0);
    let (measurements, notes) = read(&bag[..size + 8 + length]).unwrap();
    assert_eq!((measurements.len(), notes.damaged_files), (12, 1));
}

#[test]
fn an_mcap_chunk_that_was_never_closed_is_read() {
    let mut bag = SEEDS[0].clone();
    let length_at = |at: usize| (&bag[at..]).u64().unwrap() as usize;
    // A record is its type, its length and its body. The only chunk follows the header.
    let chunk = mcap::MAGIC.len() + 9 + length_at(mcap::MAGIC.len() + 1);
    let end = chunk + 9 + length_at(chunk + 1);
    // The lengths of the record, of its content and of what is stored.
    for field in [1, 25, 41] {
        bag[chunk + field..][..8].fill(0xff);
    }
    let (measurements, notes) = read(&bag[..end]).unwrap();
    assert_eq!((measurements.len(), notes.damaged_files), (12, 1));
}

#[test]
fn a_bag_longer_than_memory_holds_reads_back_as_written() {
    use crate::types::measurement::{Imu, Pressure, Range};
    let measurements: Vec<Measurement> = (0..500)
        .flat_map(|step| {
            let (time_s, to) = (f64::from(step) / 8.0, format!("é{step}").into());
            let range =
                Range { time_s, from: "robot".into(), to, range_m: time_s, variance_m2: 0.5 };
            let (angular_velocity_rad_s, acceleration_m_s2) =
                ([0.1, 0.2, time_s].into(), [0.4, 0.5, 9.8].into());
            [
                Measurement::Imu(Imu { time_s, angular_velocity_rad_s, acceleration_m_s2 }),
                Measurement::Pressure(Pressure { time_s, pressure_pa: 1e5 }),
                Measurement::Range(range),
            ]
        })
        .collect();
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("flight.mcap");
    write_bag(&path, measurements.clone(), &Truth::default(), "settings").unwrap();
    assert_eq!(read(&std::fs::read(&path).unwrap()).unwrap().0, measurements);
    assert_eq!(files::settings(&path).unwrap(), "settings");
}

#[test]
fn of_several_imus_none_is_used_until_one_is_named() {
    let imus_used = |setting: &str| {
        let mut config = Config::default();
        config.set("input.imu.topic", setting).unwrap();
        let (mut topics, mut notes) = (Topics::new(&config).unwrap(), Notes::default());
        let imu = "sensor_msgs/msg/Imu";
        for (topic, message_type) in [("/ranges", "ro_slam/msg/Range"), ("/a", imu), ("/b", imu)] {
            let definition = Default::default();
            let channel = container::Channel { topic, message_type, encoding: "cdr", definition };
            let index = topics.declare(&channel).unwrap();
            topics.all[index].messages = 1;
        }
        choice::choose(&mut topics, &mut notes)?;
        let used = topics.all.drain(1..).filter(|topic| topic.candidate.is_some());
        anyhow::Ok((used.map(|topic| topic.name).collect::<String>(), notes.warnings.concat()))
    };
    let (used, warning) = imus_used("").unwrap();
    assert!(used.is_empty() && warning.contains("--set input.imu.topic=/b"), "{warning}");
    assert_eq!(imus_used("/b").unwrap(), ("/b".to_owned(), String::new()));
    assert_eq!(imus_used("none").unwrap(), Default::default());
    assert!(imus_used("/c").unwrap_err().to_string().contains("no messages on /c"));
}

#[test]
fn a_folder_of_parts_is_one_flight_and_whole() {
    let parts = |names: &[&str]| {
        let (folder, mut notes) = (tempfile::tempdir().unwrap(), Notes::default());
        names.iter().for_each(|name| std::fs::write(folder.path().join(name), "").unwrap());
        files::in_folder(folder.path(), &mut notes).map(|parts| (parts.len(), notes.warnings.len()))
    };
    assert_eq!(parts(&["a_10-59_0.bag", "a_11-00_1.bag"]).unwrap(), (2, 0));
    assert_eq!(parts(&["a_0.bag", "a_2.bag"]).unwrap(), (2, 1));
    assert!(parts(&["lab_0.bag", "field_1.bag"]).is_err());
}

proptest! {
    #![proptest_config(crate::io::log::fuzz::seeded(600))]

    #[test]
    fn a_mutated_bag_never_panics(seed in 0..6usize, edits in crate::io::log::fuzz::edits()) {
        let _ = read(&crate::io::log::fuzz::edited(&SEEDS[seed], &edits));
    }
}
