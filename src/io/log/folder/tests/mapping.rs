//! Tables as others lay them out.

use super::*;

type Settings<'a> = &'a [(&'a str, &'a str)];

const PLAIN: &str = "time,from,to,range\n1.5,robot,1,4.25\n1.5,robot,2,5\n2,robot,2,6.5\n";

fn with(text: &str, settings: Settings) -> Result<(Vec<Measurement>, Notes)> {
    read_files(&[(RANGES_FILE, text.as_bytes())], settings)
}

fn assert_as_plain(text: &str, settings: Settings) -> Notes {
    let (rows, notes) = with(text, settings).unwrap_or_else(|cause| panic!("{text}: {cause:#}"));
    assert_eq!((rows, &notes.warnings), (read(PLAIN).unwrap().0, &Vec::new()), "{text}");
    notes
}

#[test]
fn a_plain_layout_is_found_and_named() {
    assert!(assert_as_plain(PLAIN, &[]).taken.is_empty());
    for (text, words) in [
        ("time,to,range\n1.5,1,4.25\n1.5,2,5\n2,2,6.5", "every range is from \"robot\""),
        ("t,Anchor ID,dist\n1.5,1,4.25\n1.5,2,5\n2,2,6.5", "to from `Anchor ID`"),
        ("to,range,sec,nanosec\n1,4.25,1,500000000\n2,5,1,500000000\n2,6.5,2,0", "`nanosec`"),
        (
            "  time to  range  rssi\n   1.5  1   4.25   -80\n   1.5  2      5   -80\n  2  2 6.5 -80 ",
            "robot",
        ),
        ("time,to,range\n00:00:01.500,1,4.25\n00:00:01.5,2,5\n00:00:02,2,6.5", "robot"),
        ("time,to,range_mm\n1.5,1,\"4,250\"\n1.5,2,\"5,000\"\n2,2,6500", "robot"),
        ("time,dist_1 [cm],dist_2 [cm]\n1.5,425,500\n2,-1,650", "2 columns fit `dist_{to}`"),
        (
            "__time,/uwb/1/range,/odom/x,/uwb/2/range\n1.5,4.25,,5\n1.7,,3,\n2,,,6.5",
            "`/uwb/1/range`",
        ),
        (
            "%time,field.id,field.dis_arr0,field.dis_arr1,field.dis_arr2\n1.5,9,0,4.25,5\n2,9,0,0,6.5",
            "dis_arr[]",
        ),
        (
            "%time,field.id,field.nodes0.id,field.nodes0.dis,field.nodes1.id,field.nodes1.dis\n\
             1.5,9,1,4.25,2,5\n2,9,2,6.5",
            "to from `field.nodes0.id`",
        ),
        (
            "%time,field.header.stamp,field.to_id,field.range\n7,1.5,1,4.25\n8,1.5,2,5\n9,2,2,6.5",
            "time from `field.header.stamp`",
        ),
        (
            "%time,field.header.stamp,field.to_id,field.range\n1.5,0,1,4.25\n1.5,0,2,5\n2,0,2,6.5",
            "to_id",
        ),
    ] {
        let taken = assert_as_plain(text, &[]).taken.concat();
        assert!(taken.contains(words), "{taken}");
    }
    assert_as_plain("time,1,2,note\n1.5,4.25,5,ok\n2,NaN,6.5,", &[("anchors.1", "[0, 0, 0]")]);
}

#[test]
fn the_keys_map_columns_as_they_map_fields() {
    let cases: [(&str, Settings); 7] = [
        ("time,to,range,fixed\n1.5,1,9,4.25\n1.5,2,9,5\n2,2,9,6.5", &[("range", "fixed")]),
        (
            "time,to,range,ok\n1.5,1,4.25,1\n1.5,2,5,True\n1.7,1,9,false\n2,2,6.5,1",
            &[("valid", "ok")],
        ),
        (
            "ms,who,r\n1500,1,425\n1500,2,500\n2000,2,650",
            &[("time", "ms"), ("time_unit", "ms"), ("to", "who"), ("range", "r"), ("unit", "cm")],
        ),
        (
            "time,r_robot_1,nlos_1,r_robot_2,nlos_2\n1.5,4.25,0,5,0\n2,9,1,6.5,0",
            &[("range", "r_{from}_{to}"), ("valid", "not nlos_{to}")],
        ),
        (
            "time,/a/data[0],/a/data[1],/a/data[2]\n1.5,7,4.25,5\n2,7,0,6.5",
            &[("range", "data[1:]")],
        ),
        ("time,d0,d1,d2,d3\n1.5,1,2,4.25,5\n2,2,1,6.5,0", &[("range", "d[2:]"), ("to", "d[:2]")]),
        ("time,header.stamp,to,range\n1.5,7,1,4.25\n1.5,7,2,5\n2,8,2,6.5", &[("stamp", "arrival")]),
    ];
    for (text, settings) in cases {
        assert_as_plain(text, settings);
    }
    let (rows, notes) = with(PLAIN, &[("range", "distance")]).unwrap();
    assert!(rows.len() == 3 && notes.warnings[0].contains("no column `distance`"));
}

#[test]
fn the_flags_that_a_refusal_prints_work() {
    for text in [
        "when,who,howfar\n1.5,1,4.25\n1.5,2,5\n2,2,6.5",
        "time,uwb_1_len,uwb_2_len\n1.5,4.25,5.0\n2,,6.5",
        "time,1,2\n1.5,4.25,5.0\n2,,6.5",
        "1.5 robot 1 4.25\n1.5 robot 2 5\n2 robot 2 6.5",
    ] {
        let message = refusal(text);
        let flags = message.split("--set '").skip(1);
        let flags = flags.map(|flag| flag.trim_end_matches(['\'', ' ']).split_once('=').unwrap());
        assert_as_plain(text, &flags.collect::<Vec<_>>());
    }
    assert!(
        refusal("time,range_raw,range_fixed\n1.5,4.2,4.1\n").contains("it has `time`, `range_raw`")
    );
    assert!(refusal("dwm> lec\nDIST,1,AN0,1A01,0.00,0.00,2.00,3.10\n").contains("DWM1001"));
}

#[test]
fn a_file_for_each_node() {
    let (first, second) = (&b"time,range\n1.5,4.25"[..], &b"time,range\n1.5,5\n2,6.5"[..]);
    let expected = read(PLAIN).unwrap().0;
    let usual = read_files(&[("ranges_1.csv", first), ("ranges_2.csv", second)], &[]);
    assert_eq!(usual.unwrap().0, expected);
    let files = [("uwb_1.txt", first), ("uwb_2.txt", second)];
    let message = read_files(&files, &[]).unwrap_err().to_string();
    assert!(message.ends_with("'input.ranges.topic=uwb_{to}.txt'"), "{message}");
    assert_eq!(read_files(&files, &[("topic", "uwb_{to}.txt")]).unwrap().0, expected);
}

#[test]
fn a_garbled_row_costs_only_itself() {
    let rows: Vec<String> = (0..30).map(|step| format!("{step}.5,robot,a,4\n")).collect();
    let around = |line: &str| {
        format!("time,from,to,range\n{}{line}\n{}", rows[..9].concat(), rows[9..].concat())
    };
    let zeros = "\0".repeat(200_000);
    for line in ["9,robot,A", "dwm> ", "9,ro9.2,robot,a,4", "9,robot,\"a,4", "9,robot,a,4x", &zeros]
    {
        let (rows, notes) = read(around(line)).unwrap();
        assert_eq!((rows, notes.skipped["garbled"]), (read(around("")).unwrap().0, 1));
        assert!(notes.warnings[0].contains("line 11"), "{:?}", notes.warnings);
    }
    assert!(refusal(&around(&"x\n".repeat(5))).contains("5 of 35 rows cannot be read"));
}

#[test]
fn times_of_day_pass_midnight() {
    let (rows, _) = read("time,to,range\n23:59:59.5,a,1\n00:00:00.5,a,1").unwrap();
    assert_eq!(rows[1].time_s() - rows[0].time_s(), 1.0);
}

#[test]
fn odometry_in_any_usual_form() {
    let second_pose = |name, text: &str, settings| {
        let files = [(RANGES_FILE, PLAIN.as_bytes()), (name, text.as_bytes())];
        let (rows, notes) = read_files(&files, settings).unwrap();
        let mut poses = rows.into_iter().filter_map(|row| match row {
            Measurement::Odometry(pose) => Some(pose),
            _ => None,
        });
        let pose = poses.nth(1).unwrap_or_else(|| panic!("{text}"));
        let yaw = nalgebra::UnitQuaternion::from_quaternion(pose.orientation).euler_angles().2;
        (format!("{} {:.2} {yaw:.2}", pose.time_s, pose.position_m.x), notes.warnings.concat())
    };
    let tum = "1 0 0 0 0 0 0 1\n2 3 0 0 0 0 0.7071 0.7071\n";
    let exported = ["position.x", "position.y", "position.z"].into_iter();
    let exported =
        exported.chain(["orientation.x", "orientation.y", "orientation.z", "orientation.w"]);
    let exported: String = exported.map(|field| format!(",field.pose.pose.{field}")).collect();
    let cases: [(&str, String, Settings); 6] = [
        ("odometry.tum", tum.to_owned(), &[]),
        ("odometry.csv", format!("# a title\n# timestamp tx ty tz qx qy qz qw\n{tum}"), &[]),
        ("vio.txt", tum.to_owned(), &[("input.odometry.topic", "vio.txt")]),
        ("odometry.csv", format!("%time{exported}\n{}", tum.replace(' ', ",")), &[]),
        ("odometry.csv", "time,x,y,z,yaw_deg\n1,0,0,0,0\n1.5,,,,\n2,3,0,0,90".to_owned(), &[]),
        (
            "odometry.csv",
            "time,x,y,z,yaw\n1,0,0,0,0\n2,0,3,0,0".to_owned(),
            &[("input.odometry.axes", "ned")],
        ),
    ];
    for (name, text, settings) in &cases {
        assert_eq!(
            second_pose(name, text, settings),
            ("2 3.00 1.57".to_owned(), String::new()),
            "{text}"
        );
    }
    for (text, pose, warning) in [
        ("time,x,y,theta\n1,0,0,0\n2,3,0,1", "2 3.00 1.00", "no column `z`"),
        ("time,vx,wz\n1,3,0\n2,3,0", "2 3.00 0.00", "twist is integrated"),
        ("time,x,y,z,yaw\n1,0,0,0,0\n2,3,0,0,90", "2 3.00 2.04", "`yaw_deg`"),
    ] {
        let found = second_pose("odometry.csv", text, &[]);
        assert!(found.0 == pose && found.1.contains(warning), "{found:?}");
    }
}
