use proptest::prelude::*;

use super::*;
use crate::types::config::NO_TOPIC;

mod hints;
mod mapping;
mod tdoa_and_gnss;

const CLEAN: &str = "time,from,to,range\n0.5,robot,bé,4.25\n1,robot,007,5\n1,robot,a,6.5\n";

fn read(bytes: impl AsRef<[u8]>) -> Result<(Vec<Measurement>, Notes)> {
    read_files(&[(RANGES_FILE, bytes.as_ref())], &[])
}

/// A setting with no dot in its key is one of `input.ranges`.
fn read_files(
    files: &[(&str, &[u8])],
    settings: &[(&str, &str)],
) -> Result<(Vec<Measurement>, Notes)> {
    let folder = tempfile::tempdir()?;
    files.iter().try_for_each(|(name, bytes)| std::fs::write(folder.path().join(name), bytes))?;
    read_folder(folder.path(), settings)
}

fn read_folder(folder: &Path, settings: &[(&str, &str)]) -> Result<(Vec<Measurement>, Notes)> {
    let (mut config, mut notes, mut rows) = (Config::default(), Notes::default(), Vec::new());
    for (key, value) in settings {
        let prefix = if key.contains('.') { "" } else { "input.ranges." };
        config.set(&format!("{prefix}{key}"), value)?;
    }
    let place = Place { folder: folder.to_owned(), single: None };
    let warning = Folder::open(&place, &config, &mut notes)?.play(|row| {
        rows.push(row);
        Ok(())
    })?;
    notes.warnings.extend(warning);
    Ok((rows, notes))
}

fn refusal(text: &str) -> String {
    format!("{:#}", read(text).unwrap_err())
}

#[test]
fn imu_readings_read_back_as_written_unless_left_out() {
    let reading = Measurement::Imu(Imu {
        time_s: 0.5,
        angular_velocity_rad_s: Vector3::new(0.1, -0.2, 1.0 / 3.0),
        acceleration_m_s2: Vector3::new(0.4, 0.5, 9.81),
    });
    let ranges = read(CLEAN).unwrap().0;
    let all = [vec![reading], ranges.clone()].concat();
    let folder = tempfile::tempdir().unwrap();
    write_folder(folder.path(), all.clone(), &Truth::default(), "").unwrap();
    for (topic, expected) in [("", all), (NO_TOPIC, ranges)] {
        assert_eq!(read_folder(folder.path(), &[("input.imu.topic", topic)]).unwrap().0, expected);
    }
}

#[test]
fn files_as_people_save_them() {
    let utf16 =
        |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect();
    let marked = format!("\u{feff}{CLEAN}");
    let encodings: [Vec<u8>; 4] = [
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(CLEAN, u16::to_le_bytes),
        encoding_rs::WINDOWS_1252.encode(CLEAN).0.into(),
    ];
    let layouts = [
        marked.clone(),
        CLEAN.replace('\n', "\r\n"),
        CLEAN.replace('\n', "\r"),
        CLEAN.replace(',', ";").replace('.', ","),
        CLEAN.replace(',', "\t"),
        CLEAN.replace(',', " , "),
        CLEAN.replace('\n', ",\n\n,,,\n# a remark\n"),
        format!("Ranges, from robot to beacon over time\nsep=,\n\n# {}", CLEAN.trim()),
        "To,Note,RANGE [mm],From,time_ms\na,\"x,\ny\",6500,robot,1000\n007,,5000,robot,1000\n\
         To,Note,RANGE [mm],From,time_ms\nbé,,4250,robot,500"
            .to_owned(),
        CLEAN.replace("0.5,", "1970-01-01T00:00:00.5Z,").replace("\n1,", "\n1970-01-01 00:00:01,"),
    ];
    let (expected, _) = read(CLEAN).unwrap();
    assert_eq!(expected.len(), 3);
    for bytes in encodings.into_iter().chain(layouts.map(String::into_bytes)) {
        assert_eq!(read(&bytes).unwrap().0, expected, "{}", String::from_utf8_lossy(&bytes));
    }
}

#[test]
fn errors_name_the_file_the_line_and_the_cause() {
    for newline in ["\n", "\r\n"] {
        let text = format!("title\n{CLEAN}\n2,robot,a,far\n").replace('\n', newline);
        assert!(
            refusal(&text).ends_with("ranges.csv: line 7: column `range`: \"far\" is not a number")
        );
    }
    assert!(refusal("time,from,range\n").contains("line 1: the header has no column `to`"));
    assert!(refusal("time,from,to,range,Range\n").contains("two columns"));
    assert!(refusal("time,from,to,range (ft)\n1,a,b,2").contains("unit `ft`"));
    assert!(refusal("0.5,robot,a,4\n").contains("no header"));
    assert!(refusal("time,from,to,range\n").contains("no ranges"));
    assert!(refusal(&format!("{CLEAN}2,robot,a,4,25\n")).contains("decimal commas"));
    assert!(refusal(&format!("{CLEAN}2,robot\n3,robot,a,1\n")).contains("line 5: the row has 2"));
    assert!(refusal(&format!("{CLEAN}2,robot,\"a,4\n3,robot,a,1\n")).contains("never closed"));
    assert!(refusal(&format!("{CLEAN}{}", "9".repeat(1 << 20))).contains("limit"));
}

#[test]
fn a_file_cut_in_its_last_row_gives_the_rest() {
    for tail in ["2,rob", "2,robot,a,4e", "\0\0\0\0", &"\0".repeat(200_000)] {
        let (rows, notes) = read(format!("{CLEAN}{tail}")).unwrap();
        assert_eq!((rows.len(), notes.skipped["cut_short"]), (3, 1));
        assert!(notes.warnings[0].contains("line 5"));
    }
}

#[test]
fn a_long_shuffled_file_in_nanoseconds() {
    let row =
        |step: u64| format!("{},robot,a,{step}\n", 1_700_000_000_000_000_000 + step * 250_000_000);
    let rows: String = (0..1000).map(|index| row(index * 377 % 1000)).collect();
    let (rows, _) = read(format!("time,from,to,range\n{rows}")).unwrap();
    assert_eq!(rows.len(), 1000);
    for (step, row) in (0..).zip(rows) {
        assert!((row.time_s() - 1.7e9 - f64::from(step) / 4.0).abs() < 1e-6);
    }
}

proptest! {
    #![proptest_config(crate::io::log::fuzz::seeded(300))]

    #[test]
    fn any_id_and_number_survive_a_folder(id in r#"[!-~é]([ -~é]{0,8}[!#-~])?"#, range_m: f64) {
        let range = Range { time_s: 1.0, from: "robot".into(), to: id.into(), range_m, variance_m2: 0.1 };
        let (folder, written) = (tempfile::tempdir().unwrap(), vec![Measurement::Range(range)]);
        write_folder(folder.path(), written.clone(), &Truth::default(), "").unwrap();
        prop_assert_eq!(read(std::fs::read(folder.path().join(RANGES_FILE)).unwrap()).unwrap().0, written);
    }

    #[test]
    fn a_mutated_table_never_panics(edits in crate::io::log::fuzz::edits()) {
        let seed = format!("{CLEAN}2024-03-01T12:00:00Z,\"a\",b,\"1.234,5\"\n");
        let _ = read(crate::io::log::fuzz::edited(seed.as_bytes(), &edits));
    }
}
