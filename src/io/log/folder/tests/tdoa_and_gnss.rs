use super::*;
use crate::types::earth::Geodetic;

const DIFFERENCES: &str = "time,from,a,b,difference\n0.5,robot,1,2,-1.25\n1,robot,2,3,0.5\n";

fn difference(time_s: f64, [a, b]: [&str; 2], difference_m: f64, variance_m2: f64) -> Measurement {
    let (from, a, b) = ("robot".into(), a.into(), b.into());
    Measurement::Difference(RangeDifference { time_s, from, a, b, difference_m, variance_m2 })
}

fn fix(horizontal_sigma_m: f64, vertical_sigma_m: f64) -> Measurement {
    let position = Geodetic::at([47.25, -8.5, 500.0]);
    Measurement::Fix(Fix { time_s: 0.75, position, horizontal_sigma_m, vertical_sigma_m })
}

fn refusal_of(files: &[(&str, &str)], settings: &[(&str, &str)]) -> String {
    let files = Vec::from_iter(files.iter().map(|(name, text)| (*name, text.as_bytes())));
    format!("{:#}", read_files(&files, settings).unwrap_err())
}

#[test]
fn both_read_back_as_written_unless_left_out() {
    let ranges = read(CLEAN).unwrap().0;
    let radio = [&[difference(0.25, ["007", "é"], -1.0 / 3.0, 0.01)], &ranges[..1]].concat();
    let all = [radio.clone(), vec![fix(0.6, 0.0)]].concat();
    let folder = tempfile::tempdir().unwrap();
    write_folder(folder.path(), all.clone(), &Truth::default(), "").unwrap();
    let without = |key| read_folder(folder.path(), &[(key, NO_TOPIC)]).unwrap().0;
    assert_eq!((without("input.imu.topic"), without("input.gnss.topic")), (all.clone(), radio));
    assert_eq!(without("input.tdoa.topic"), all[1..]);
    assert_eq!(without("input.ranges.topic"), [all[0].clone(), all[2].clone()]);
}

#[test]
fn differences_go_by_other_names_and_units_and_need_no_ranges() {
    let text = b"t_tdoa;idA;idB;tdoa [cm];variance\n0,5;1;2;-125;\n1;2;3;50;100\n";
    let (rows, notes) =
        read_files(&[("uwb.txt", text)], &[("input.tdoa.topic", "uwb.txt")]).unwrap();
    assert_eq!(
        rows,
        [difference(0.5, ["1", "2"], -1.25, 0.0), difference(1.0, ["2", "3"], 0.5, 0.01)]
    );
    assert!(notes.taken[0].contains("a from `idA`") && notes.sources.keys().eq(&["tdoa"]));

    let tdoa = |text| refusal_of(&[(DIFFERENCES_FILE, text)], &[]);
    assert!(tdoa("time,from,a,b,difference\n").ends_with("there are no differences in it"));
    assert!(tdoa("time,a,b,tdoa_ns\n1,1,2,0.5\n").contains("the unit `ns`"));
    assert!(tdoa(CLEAN).contains("Give it the header `time,from,a,b,difference`"));
}

#[test]
fn differences_are_never_offered_or_taken_as_ranges() {
    let as_ranges = [("range", "difference"), ("to", "b")];
    let unnamed = "time,tag,first,second,value\n0.5,robot,1,2,-1.25\n";
    let wide: String = (1..9).map(|row| format!("{row},-1.{row},2.{row}\n")).collect();
    let messages = [
        refusal_of(&[(RANGES_FILE, DIFFERENCES)], &[]),
        refusal_of(&[(RANGES_FILE, DIFFERENCES)], &as_ranges),
        refusal_of(
            &[(RANGES_FILE, "time,tdoa_01,tdoa_12\n0.5,1.5,2.5\n")],
            &[("range", "tdoa_{to}")],
        ),
        refusal_of(&[(RANGES_FILE, unnamed)], &[]),
        refusal_of(&[("uwb.csv", DIFFERENCES)], &[]),
        refusal_of(&[(RANGES_FILE, "time,from,a,b,value\n0.5,robot,1,2,1.25\n")], &[]),
        refusal_of(&[(RANGES_FILE, &format!("time,dist_1,dist_2\n{wide}"))], &[]),
    ];
    for message in &messages {
        assert!(
            message.contains("(TDoA)") && !message.contains("--set 'input.ranges"),
            "{message}"
        );
    }
    assert!(messages[4].ends_with("'input.tdoa.topic=uwb.csv'"));
    // Beside ranges, such a column is something else.
    assert_eq!(read("time,to,range,diff\n0.5,a,4.25,-0.5\n").unwrap().0.len(), 1);
}

#[test]
fn fixes_go_by_other_names_and_a_row_without_one_is_counted() {
    let exported = "%time,field.status.status,field.latitude,field.longitude,field.altitude,\
                    field.position_covariance0,field.position_covariance4,field.position_covariance8,\
                    field.position_covariance_type\n0.75,0,47.25,-8.5,500,0.25,0.16,4,2\n0.9,-1,47.25,-8.5,500,0,0,0,0\n";
    for (text, expected) in [
        (
            "time,lat,lon,alt,h_acc_mm,v_acc\n0.75,47.25,-8.5,500,500,\n0.9,,,,99000,\n",
            fix(0.5, 0.0),
        ),
        (
            "time,Lat (deg),Lng (deg),alt,alt_ellipsoid\n0.75,47.25,-8.5,452,500\n0.9,NaN,NaN,0,0\n",
            fix(0.0, 0.0),
        ),
        (exported, fix(0.5, 2.0)),
    ] {
        let files = [(DIFFERENCES_FILE, DIFFERENCES.as_bytes()), (FIXES_FILE, text.as_bytes())];
        let (rows, notes) = read_files(&files, &[]).unwrap();
        assert_eq!(
            (rows.len(), &rows[1], notes.skipped["gnss_no_fix"]),
            (3, &expected, 1),
            "{text}"
        );
    }
}

#[test]
fn a_near_miss_and_another_clock_are_named() {
    let late = DIFFERENCES.replace("\n0.5,", "\n70.5,").replace("\n1,", "\n71,");
    let files =
        [(RANGES_FILE, CLEAN.as_bytes()), (DIFFERENCES_FILE, late.as_bytes()), ("GPS.csv", b"")];
    let warnings = read_files(&files, &[]).unwrap().1.warnings;
    assert!(warnings[0].ends_with("GPS.csv is not read; name it gnss.csv"), "{warnings:?}");
    assert!(warnings[1].contains("tdoa.csv runs from 70.5 to 71 s"), "{warnings:?}");
}
