use proptest::prelude::*;
use proptest::sample::{Index, select};

use super::greeting::Greeting;
use super::*;
use crate::io::log::fuzz::{edited, edits, seeded};
use crate::types::config::Config;
use crate::types::measurement::Measurement;

const KITS: [Kit; 6] =
    [Kit::Dwm1001, Kit::Dwm3001, Kit::LinkTrack, Kit::MaUwb, Kit::Trek1000, Kit::Dw1000];

/// What a radio prints for these centimetres to its first anchors, in one of its formats, and
/// those anchors' ids.
fn printed(kit: Kit, variant: usize, ranges_cm: &[u16]) -> (Vec<u8>, Vec<String>) {
    let ids = (0..ranges_cm.len()).map(|slot| match kit {
        Kit::Dwm1001 | Kit::Dw1000 => format!("{:04X}", 0x0E14 + slot),
        Kit::Dwm3001 => format!("0x{slot:04x}"),
        _ => slot.to_string(),
    });
    let ids: Vec<String> = ids.collect();
    let each = |glue: &str, item: &dyn Fn(usize, &str, u16, f64) -> String| {
        let items = ids.iter().zip(ranges_cm).enumerate();
        let items = items.map(|(slot, (id, &cm))| item(slot, id, cm, f64::from(cm) / 1e2));
        items.collect::<Vec<_>>().join(glue)
    };
    let (count, mask) = (ids.len(), (1 << ids.len()) - 1);
    let slots = each(",", &|_, _, cm, _| cm.to_string()) + &",0".repeat(8 - count);
    let text = match (kit, variant % 2) {
        (Kit::LinkTrack, _) => return (frame(variant % 3, ranges_cm), ids),
        (Kit::Dwm1001, 0) => {
            each("", &|_, id, _, m| format!("{id}[0.00,-1.50,2.00]={m:.2} "))
                + "le_us=701 est[4.11,6.78,2.19,52]"
        }
        (Kit::Dwm1001, _) => {
            let groups =
                each(",", &|slot, id, _, m| format!("AN{slot},{id},0.00,1.00,2.00,{m:.2}"));
            format!("DIST,{count},{groups},POS,1.00,2.00,3.00,50")
        }
        (Kit::Dwm3001, 0) => format!(
            "SESSION_INFO_NTF: {{session_handle=1, sequence_number=3, block_index=3, \
             n_measurements={}\n\r [mac_address=0x00ff, status=\"RX_TIMEOUT\"];{}}}",
            count + 1,
            each(";", &|_, id, cm, _| {
                format!(
                    "\n\r [mac_address={id}, status=\"SUCCESS\", distance[cm]={cm}, RSSI[dBm]=-78.0]"
                )
            })
        ),
        (Kit::Dwm3001, _) => format!(
            r#"{{"Block":3, "results":[{{"Addr":"0x00ff","Status":"Err"}},{}]}}"#,
            each(",", &|_, id, cm, _| format!(r#"{{"Addr":"{id}","Status":"Ok","D_cm":{cm}}}"#))
        ),
        (Kit::MaUwb, 0) => format!("AT+RANGE=tid:9,mask:{mask:02X},seq:1,range:({slots})"),
        (Kit::MaUwb, _) => format!(r#"{{"id":9,"range":[{slots}]}}"#),
        (Kit::Trek1000, is_clone) => format!(
            "mc {mask:02x} {}{} 6cc0 0a {} t9:0",
            each(" ", &|_, _, cm, _| format!("{:08x}", u32::from(cm) * 10)),
            " ffffffff".repeat(4 + 4 * is_clone - count),
            ["00a0642b", "0"][is_clone]
        ),
        (Kit::Dw1000, _) => each("\r\n", &|_, id, _, m| {
            format!("from: {id}\t Range: {m:.2} m\t RX power: -80.00 dBm")
        }),
    };
    ((text + "\r\n").into_bytes(), ids)
}

/// Tag_Frame0, Node_Frame2 or Node_Frame3 of tag 9, with junk in all other fields.
fn frame(variant: usize, ranges_cm: &[u16]) -> Vec<u8> {
    let (kind, count_at, block_bytes) = [(1, 126, 0), (4, 118, 13), (5, 20, 7)][variant];
    let length = count_at + 2 + block_bytes * ranges_cm.len();
    let mut bytes = vec![0xaa; length - 1];
    bytes[0] = 0x55;
    if kind == 1 {
        bytes[1..4].copy_from_slice(&[kind, 9, 2]);
        bytes[22..46].fill(0);
    } else {
        bytes[1..6].copy_from_slice(&[kind, length as u8, 0, 2, 9]);
        bytes[count_at] = ranges_cm.len() as u8;
    }
    for (slot, &cm) in ranges_cm.iter().enumerate() {
        let at = if kind == 1 { 22 + 3 * slot } else { count_at + 3 + block_bytes * slot };
        bytes[at..at + 3].copy_from_slice(&(u32::from(cm) * 10).to_le_bytes()[..3]);
        if kind != 1 {
            bytes[at - 2..at].copy_from_slice(&[1, slot as u8]);
        }
    }
    bytes.push(sum(&bytes));
    bytes
}

fn sum(bytes: &[u8]) -> u8 {
    bytes.iter().fold(0, |sum, it| it.wrapping_add(sum))
}

/// Each range's node and centimetres.
fn heard(reports: Vec<Report>) -> Vec<(String, i64)> {
    let distances = reports.into_iter().flat_map(|report| report.distances);
    distances.map(|it| (it.node.to_string(), (it.range_m * 1e2).round() as i64)).collect()
}

fn read(bytes: &[u8]) -> Vec<(String, i64)> {
    heard(Decoder::new(None).push(bytes))
}

/// A radio, one round of its output, and the ranges in that.
fn rounds() -> impl Strategy<Value = (Kit, Vec<u8>, Vec<(String, i64)>)> {
    let ranges_cm = prop::collection::vec(1..30_000u16, 1..=4);
    (select(&KITS[..]), 0..6usize, ranges_cm).prop_map(|(kit, variant, ranges_cm)| {
        let (bytes, ids) = printed(kit, variant, &ranges_cm);
        (kit, bytes, ids.into_iter().zip(ranges_cm.into_iter().map(i64::from)).collect())
    })
}

proptest! {
    #![proptest_config(seeded(1000))]

    #[test]
    fn every_radio_is_recognised_however_its_bytes_are_cut((kit, round, ranges) in rounds(), size in 1..200usize) {
        let mut decoder = Decoder::new(None);
        let reports = round.repeat(5).chunks(size).flat_map(|it| decoder.push(it)).collect();
        prop_assert_eq!(heard(reports), [&ranges[..]; 5].concat());
        prop_assert_eq!((decoder.kit(), decoder.damaged), (Some(kit), 0));
    }

    #[test]
    fn a_report_that_is_cut_at_either_end_gives_no_wrong_range((_, round, ranges) in rounds(), cut: Index) {
        let (start, end) = round.split_at(cut.index(round.len()));
        let spliced = [start, b"\r\n", &round, &round].concat();
        // One splice in 256 has the right sum, and nothing else in a frame can tell.
        prop_assume!(sum(&spliced[..round.len() - 1]) != spliced[round.len() - 1]);
        for stream in [[end, &round].concat(), spliced] {
            let found = read(&stream);
            prop_assert!(found.ends_with(&ranges) && found.iter().all(|it| ranges.contains(it)), "{found:?}");
        }
    }

    #[test]
    fn reports_are_found_again_after_garbage(
        (_, round, ranges) in rounds(),
        garbage in prop::collection::vec(any::<u8>(), 0..3000),
    ) {
        let found = read(&[garbage, round.repeat(6)].concat());
        prop_assert!(found.ends_with(&[&ranges[..]; 5].concat()));
    }

    #[test]
    fn damage_costs_only_the_reports_that_it_touches((_, round, ranges) in rounds(), edits in edits()) {
        let found = read(&[round.repeat(3), edited(&round, &edits), round.repeat(12)].concat());
        prop_assert!(found.ends_with(&[&ranges[..]; 11].concat()));
    }
}

#[test]
fn rounds_that_ran_into_one_line_are_refused() {
    for variant in 0..2 {
        let (line, _) = printed(Kit::Dwm1001, variant, &[100, 200, 300]);
        let mut decoder = Decoder::new(None);
        let spliced = [&line[..line.len() / 2], &line].concat();
        assert_eq!((decoder.push(&spliced), decoder.damaged), (Vec::new(), 1));
    }
}

#[test]
fn frames_behind_a_false_header_are_found() {
    let stream = [&[0x55, 0x01, 0x55][..], &frame(2, &[100]).repeat(5)].concat();
    assert_eq!(read(&stream), vec![("0".to_owned(), 100); 5]);
}

#[test]
fn a_stated_radio_is_the_only_one_heard() {
    let (line, _) = printed(Kit::MaUwb, 0, &[100]);
    assert!(Decoder::new(Some(Kit::Trek1000)).push(&line).is_empty());
}

fn config(settings: &[(&str, &str)]) -> Config {
    let mut config = Config::default();
    settings.iter().for_each(|(key, value)| config.set(key, value).unwrap());
    config
}

#[test]
fn a_port_with_several_tags_gives_only_the_vehicles() {
    let names = |settings: &[(&str, &str)]| {
        let distance = |tag| Distance { tag: Some(tag), node: "0".into(), range_m: 1.0 };
        let report = Report { distances: [4, 0, 7].map(distance).into(), ..Report::default() };
        let all = Tags::new(&config(settings)).measurements(report, 0.0).into_iter();
        let name = |it| if let Measurement::Range(range) = it { Some(range.from) } else { None };
        all.filter_map(name).collect::<Vec<_>>().join(" ")
    };
    assert_eq!(names(&[]), "robot");
    assert_eq!(names(&[("tags.nose", "[1, 0, 0]")]), "nose");
    assert_eq!(names(&[("tags.t0", "[1, 0, 0]"), ("tags.7", "[0, 0, 0]")]), "7 t0");
}

/// All that is sent in 4.5 s, to a radio that gives this answer to everything.
fn sent(settings: &[(&str, &str)], answer: &[u8], ranges_flow: bool) -> String {
    let (mut greeting, mut all) = (Greeting::new(&config(settings), 0.0), String::new());
    for now_s in (0..90).map(|step| f64::from(step) * 0.05) {
        if ranges_flow {
            greeting.note_report(Some(Kit::Dwm1001), now_s);
        }
        if let Some(keys) = greeting.poll(now_s) {
            all += &keys;
            greeting.hear(answer);
        }
    }
    all
}

#[test]
fn only_a_silent_radio_is_spoken_to() {
    assert_eq!(sent(&[], b"\r\ndwm> ", true), "");
    assert_eq!(sent(&[], b"\r\ndwm> ", false), "\r\rles\r");
    assert_eq!(sent(&[], b"\x40\x01\x01", false), "\r\r");
    assert_eq!(sent(&[("input.ranges.radio", "linktrack")], b"", false), "");
    assert_eq!(sent(&[("input.ranges.command", "GO")], b"", false), "GO\r\n");
    let kit = [("input.ranges.radio", "dwm3001"), ("anchors.0x000a", "[0, 0, 0]")];
    assert_eq!(sent(&kit, b"ok", false), "INITF -MULTI -ADDR=0 -PADDR=[10]\r\n");
}

#[test]
#[cfg_attr(not(has_captures), ignore = "needs ../shared/radios")]
fn the_captures_hold_what_their_sources_say() {
    // The radio, the count of ranges, and the first one's node and metres.
    let expected = [
        ("dwm1001_les_mower.txt", Kit::Dwm1001, 7255, "5391", 1.48),
        ("dwm1001_les_mower_3anchors.txt", Kit::Dwm1001, 1430, "5391", 4.88),
        ("dwm1001_lec_quoted.txt", Kit::Dwm1001, 18, "2F2F", 2.21),
        ("dwm1001_manual.txt", Kit::Dwm1001, 8, "1151", 6.48),
        ("linktrack_tag_frame0.bin", Kit::LinkTrack, 4, "0", 3.125),
        ("linktrack_tag_frame0_old.bin", Kit::LinkTrack, 4, "0", 4.365),
        ("linktrack_node_frame2.bin", Kit::LinkTrack, 4, "0", 3.179),
        ("linktrack_node_frame3.bin", Kit::LinkTrack, 4, "0", 2.85),
        ("dwm3001_ntf_joined.txt", Kit::Dwm3001, 10, "0x0001", 0.16),
        ("dwm3001_ntf_rssi.txt", Kit::Dwm3001, 1, "0x0001", 2.1),
        ("dwm3001_ntf_negative.txt", Kit::Dwm3001, 2, "0x0000", -0.75),
        ("dwm3001_ntf_four_anchors.txt", Kit::Dwm3001, 4, "0x0001", 2.45),
        ("dwm3001_json_readme.txt", Kit::Dwm3001, 5, "0xdc4c", 0.39),
        ("dw1000_forum_wild.txt", Kit::Dw1000, 9, "D325", -95.3),
        ("dw1000_four_anchors_edited.txt", Kit::Dw1000, 9, "1", 1.4),
        ("mauwb_vendor_comment.txt", Kit::MaUwb, 1, "2", 0.3),
        ("mauwb_manuals.txt", Kit::MaUwb, 3, "25", 1.05),
        ("mauwb_quoted.txt", Kit::MaUwb, 5, "0", 9.97),
        ("trek1000_anchor.txt", Kit::Trek1000, 9, "0", 1.26),
        ("trek1000_quoted.txt", Kit::Trek1000, 7, "0", 5.924),
        ("trek1000_manuals.txt", Kit::Trek1000, 8, "0", 1.635),
    ];
    let reports = |name: &str| {
        let path = format!("{}/../shared/radios/captures/{name}", env!("CARGO_MANIFEST_DIR"));
        let mut decoder = Decoder::new(None);
        (decoder.push(&[std::fs::read(path).unwrap(), b"\n".into()].concat()), decoder.kit())
    };
    for (name, kit, count, node, range_m) in expected {
        let (reports, found) = reports(name);
        let all: Vec<Distance> = reports.into_iter().flat_map(|it| it.distances).collect();
        assert_eq!(
            (found, all.len(), &*all[0].node, all[0].range_m),
            (Some(kit), count, node, range_m),
            "{name}"
        );
    }
    assert_eq!(reports("dwm1001_lec_garbled.txt").0, []);
    let timeouts = reports("dwm3001_ntf_timeouts.txt").0;
    assert!(timeouts.iter().all(|it| it.distances.is_empty()));
    assert_eq!(timeouts[1].clock, Some(Tick::Round(1, Some(0.2))));
    for (name, time_ms, force_m_s2) in
        [("linktrack_tag_frame0.bin", 44_556, 9.7491), ("linktrack_node_frame2.bin", 9157, 9.7371)]
    {
        let report = &reports(name).0[0];
        let [rate, force] = report.inertial.unwrap();
        assert_eq!(report.clock, Some(Tick::Milliseconds(time_ms)));
        assert!((rate.x - 0.0277).abs() < 1e-4 && (force.y - force_m_s2).abs() < 1e-4);
    }
}
