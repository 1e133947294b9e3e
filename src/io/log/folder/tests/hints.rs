//! A hint leads to the right ranges, or it is not given.

use super::*;

const NODES: usize = 4;

/// Each range's time in seconds, node and length, on a circle among the nodes.
fn flight() -> impl Iterator<Item = (f64, usize, f64)> {
    (0..240).map(|step| {
        let (time_s, node) = (step as f64 / 20.0, step % NODES);
        (time_s, node, 4.0 + 2.0 * node as f64 + (0.5 * time_s + node as f64).sin())
    })
}

fn long(header: &str, row: impl Fn(f64, usize, f64) -> String) -> String {
    flight()
        .fold(header.to_owned(), |text, (time_s, node, it)| text + &row(time_s, node, it) + "\n")
}

/// A row for each round, of the cells that `start` gives and then the ranges.
fn wide(header: &str, delimiter: &str, start: impl Fn(f64) -> String) -> String {
    let row = |round: &[(f64, usize, f64)]| {
        let ranges = round.iter().map(|it| format!("{delimiter}{:.3}", it.2));
        format!("{}{}\n", start(round[0].0), ranges.collect::<String>())
    };
    header.to_owned() + &Vec::from_iter(flight()).chunks(NODES).map(row).collect::<String>()
}

fn with(text: &str, settings: &[(&str, &str)]) -> Result<Vec<Range>> {
    let rows = read_files(&[(RANGES_FILE, text.as_bytes())], settings)?.0.into_iter();
    Ok(rows
        .filter_map(|it| if let Measurement::Range(it) = it { Some(it) } else { None })
        .collect())
}

#[track_caller]
fn assert_is_the_flight(ranges: &[Range]) {
    assert_eq!(ranges.len(), flight().count());
    for (index, (range, (time_s, node, range_m))) in ranges.iter().zip(flight()).enumerate() {
        let is_timely = (range.time_s - ranges[0].time_s - time_s).abs() < 0.2;
        assert!(is_timely && (range.range_m - range_m).abs() < 1e-3, "{index}: {range:?}");
        assert!(range.to.starts_with(&node.to_string()), "{index}: {range:?}");
    }
}

fn mixed_records() -> String {
    long("", |time_s, node, range_m| {
        let odometry = format!("odom {time_s:.2} 0.1 0.1");
        format!("{odometry}\nrange2 {time_s:.2} {range_m:.3} 0.01 {node}.5 1.5 {node} 0")
    })
}

#[test]
fn the_flags_that_are_offered_give_the_flight() {
    let export = "Local Time\tSystem Time\tPosition X\tPosition Y\t\
        Distance 0\tDistance 1\tDistance 2\tDistance 3\n";
    for text in [
        long("", |time_s, node, it| format!("{:e} {node}.0 {it:.3}", 1.7e18 + time_s * 1e9)),
        long("n,at,rssi,who,far\n", |time_s, node, it| {
            format!("{:.0},{:.0},-7{node}.5,{node},{it:.3}", time_s * 20.0, 1.4e8 + time_s * 1e6)
        }),
        wide(export, "\t", |it| {
            format!("{:.0}\t{:.0}\t{:.2}\t3.1", 5e5 + 1e3 * it, 1e3 * it, 2.0 + it)
        }),
        long("Flight 3,,\nat,who,far\n", |time_s, node, it| format!("{time_s},{node},{it:.3}")),
        mixed_records(),
    ] {
        let message = refusal(&text);
        assert!(message.contains("as 240 ranges of 3.0 to 11.0 m, to 4 radios"), "{message}");
        let flags = message.split("--set '").skip(1);
        let flags = flags.map(|flag| flag.trim_end_matches(['\'', ' ']).split_once('=').unwrap());
        assert_is_the_flight(&with(&text, &Vec::from_iter(flags)).unwrap());
    }
}

#[test]
fn a_table_that_leaves_a_doubt_gets_its_columns_and_an_example() {
    for text in [
        // Two columns could be the range.
        long("", |time_s, node, it| format!("{time_s:.2},{node},{it:.3},{:.3}", it + 60.0)),
        // The unit could be any.
        long("", |time_s, node, it| format!("{time_s:.2},{node},{:.0}", it * 100.0)),
        // The vehicle's place does not depend on the node.
        long("", |time_s, node, _| format!("{time_s:.2},{node},{:.3}", 2.0 + time_s.sin())),
        // Some are negative, as differences are.
        long("", |time_s, node, it| format!("{time_s:.2},{node},{:.3}", it - 5.5)),
        // Two tags take turns.
        long("", |time_s, node, it| {
            format!("{time_s:.2},{},{node},{it:.3}", (time_s * 5.0 + 0.1) as u32 % 2)
        }),
    ] {
        let message = refusal(&text);
        assert!(message.contains("`column3`") && message.contains("For example"), "{message}");
        assert!(!message.contains("=column"), "{message}");
    }
}

#[test]
fn columns_with_no_header_need_names_and_can_be_given_them() {
    let text = wide("", ",", |time_s| format!("{time_s:.2}"));
    let numbered = [("time", "column1"), ("range", "{to}")];
    for message in [refusal(&text), format!("{:#}", with(&text, &numbered).unwrap_err())] {
        assert!(message.contains("input.ranges.columns="), "{message}");
    }
    let named = [("columns", "time,T_0,T_1,T_2,T_3"), ("range", "{from}_{to}")];
    for text in [text.clone(), format!("a,b,c,d,e\n{text}")] {
        let ranges = with(&text, &named).unwrap();
        assert_is_the_flight(&ranges);
        assert_eq!(&*ranges[0].from, "T");
    }
    let miscounted = with(&text, &[("columns", "[time, to, range]")]).unwrap_err();
    assert!(
        format!("{miscounted:#}").contains("has 5 columns, but `input.ranges.columns` names 3")
    );
}

#[test]
fn another_kind_of_record_is_named_as_such() {
    let text = mixed_records().split_once('\n').unwrap().1.to_owned();
    let flags = [("time", "column2"), ("range", "column3"), ("to", "column7")];
    let message = format!("{:#}", with(&text, &flags).unwrap_err());
    assert!(message.contains("'input.ranges.valid=column1 == range2'"), "{message}");
}

#[test]
fn the_senders_ids_can_be_left_out() {
    let text =
        long("time,tag,anchor,range\n", |time_s, node, it| format!("{time_s},1,{node},{it}"));
    assert!(with(&text, &[("from", "none")]).unwrap().iter().all(|it| &*it.from == "robot"));
}

#[test]
fn a_table_that_is_too_wide_is_refused_for_that() {
    for width in [1025, 10_000] {
        let header: String = (1..width).map(|it| format!(",dist_{it}")).collect();
        let message = refusal(&format!("time{header}\n0.5{}\n", ",4.25".repeat(width - 1)));
        assert!(
            message.ends_with("line 1: the row is over the limit of 1024 columns"),
            "{message}"
        );
    }
}

#[test]
fn a_file_is_offered_only_if_it_reads_as_ranges() {
    let (ranges, places) = (CLEAN.as_bytes(), &b"time,x,y\n1.5,2,3\n"[..]);
    let advice = |files: &[(&str, &[u8])]| read_files(files, &[]).unwrap_err().to_string();
    assert!(advice(&[("gt.csv", places), ("uwb.csv", ranges)]).ends_with("topic=uwb.csv'"));
    assert!(!advice(&[("day_1.csv", ranges), ("day_2.csv", ranges)]).contains("--set"));
    assert!(!advice(&[("gt_1.csv", places), ("gt_2.csv", places)]).contains("--set"));
}
