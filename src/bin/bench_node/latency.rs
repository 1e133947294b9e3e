//! The time from publishing a range to hearing the pose with its stamp, and how many ranges arrive.

use std::collections::HashMap;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use r2r::QosProfile;
use r2r::diagnostic_msgs::msg::DiagnosticArray;
use r2r::geometry_msgs::msg::PoseWithCovarianceStamped;
use r2r::ro_slam::msg::Range;
use r2r::std_msgs::msg::Header;

use super::{Running, program, ready, simulate};

/// At first the node holds messages back, until it has seen that they come in order.
const WARM_UP: Duration = Duration::from_secs(3);
const SETTLING: Duration = Duration::from_secs(2);
const MAX_DISCOVERY: Duration = Duration::from_secs(60);

/// The least that a node can do: one thread, and an empty pose for each range.
pub fn echo(node: &mut r2r::Node) -> Result<()> {
    let qos = QosProfile::default().keep_last(4096);
    let mut ranges = node.subscribe::<Range>("ranges", qos.clone().best_effort())?;
    let poses = node.create_publisher("pose", qos)?;
    loop {
        node.spin_once(Duration::from_secs(1));
        if let Some(Range { header, .. }) = ready(&mut ranges) {
            poses.publish(&PoseWithCovarianceStamped { header, ..Default::default() })?;
        }
    }
}

pub fn measure(node: &mut r2r::Node, seconds: f64) -> Result<()> {
    println!("ranges/s  node       sent   lost  median (us)  99% (us)  over echo");
    for rate_hz in [70, 2000] {
        let folder = tempfile::tempdir()?;
        let duration_s = seconds + WARM_UP.as_secs_f64();
        let settings = [format!("duration={duration_s}"), format!("range.rate={rate_hz}")];
        let config = simulate(folder.path(), &settings)?;
        let ranges = read_ranges(&folder.path().join("ranges.csv"))?;

        let mut echo = program("bench_node")?;
        echo.arg("--echo");
        let mut echo_us = None;
        for (name, command) in [("echo", echo), ("slam", program("slam_node")?)] {
            let namespace = format!("/{name}_{rate_hz}");
            // A pose for every range.
            let _running = Running::start(command, &namespace, Some(&config), &["frequency:=1e5"])?;
            let Run { latencies_us, arrived } = run(node, &namespace, &ranges)?;
            let us =
                [0.5, 0.99].map(|share| latencies_us[(share * latencies_us.len() as f64) as usize]);
            let base_us = *echo_us.get_or_insert(us);
            println!(
                "{rate_hz:8}  {name:6} {:8} {:6} {:12.0} {:9.0}  {:.2}, {:.2}",
                ranges.len(),
                ranges.len().saturating_sub(arrived),
                us[0],
                us[1],
                us[0] / base_us[0],
                us[1] / base_us[1],
            );
        }
    }
    Ok(())
}

/// Each with its time from the start.
fn read_ranges(path: &Path) -> Result<Vec<(Duration, Range)>> {
    let mut ranges = Vec::new();
    for row in csv::Reader::from_path(path)?.records() {
        let row = row?;
        let time = Duration::from_secs_f64(row[0].parse()?);
        let header = Header { stamp: r2r::Clock::to_builtin_time(&time), ..Header::default() };
        let (from_id, to_id) = (row[1].to_owned(), row[2].to_owned());
        ranges
            .push((time, Range { header, from_id, to_id, range: row[3].parse()?, variance: 0.0 }));
    }
    Ok(ranges)
}

struct Run {
    /// Sorted.
    latencies_us: Vec<f64>,
    /// By the node's diagnostics, or the poses heard where it has none.
    arrived: usize,
}

fn run(node: &mut r2r::Node, namespace: &str, ranges: &[(Duration, Range)]) -> Result<Run> {
    let qos = QosProfile::default().keep_last(4096);
    let publisher = node.create_publisher(&format!("{namespace}/ranges"), qos.clone())?;
    let mut poses =
        node.subscribe::<PoseWithCovarianceStamped>(&format!("{namespace}/pose"), qos.clone())?;
    let mut reports =
        node.subscribe::<DiagnosticArray>(&format!("{namespace}/diagnostics"), qos)?;
    let (mut sent, mut latencies_us) = (HashMap::new(), Vec::new());
    let (mut poses_heard, mut reported) = (0, None);

    // What is published before the two ends have found each other reaches no node.
    let deadline = Instant::now() + MAX_DISCOVERY;
    while publisher.get_inter_process_subscription_count()? == 0 {
        ensure!(Instant::now() < deadline, "no node subscribed in {namespace}");
        std::thread::sleep(Duration::from_millis(10));
    }
    let start = Instant::now() + SETTLING;
    let end = start + ranges.last().map_or(Duration::ZERO, |(time, _)| *time) + SETTLING;
    let mut unsent = ranges.iter().peekable();
    while Instant::now() < end {
        let due = unsent.peek().map_or(end, |(time, _)| start + *time);
        node.spin_once(due.saturating_duration_since(Instant::now()));
        if let Some(PoseWithCovarianceStamped { header: Header { stamp, .. }, .. }) =
            ready(&mut poses)
        {
            poses_heard += 1;
            let sent_at: Option<Instant> = sent.remove(&(stamp.sec, stamp.nanosec));
            latencies_us.extend(sent_at.map(|sent_at| sent_at.elapsed().as_secs_f64() * 1e6));
        } else if let Some((time, range)) = unsent.next_if(|_| Instant::now() >= due) {
            if *time >= WARM_UP {
                sent.insert((range.header.stamp.sec, range.header.stamp.nanosec), Instant::now());
            }
            publisher.publish(range)?;
        }
        let values = ready(&mut reports).into_iter().flat_map(|report| report.status);
        if let Some(pair) = values.flat_map(|it| it.values).find(|it| it.key == "received.ranges") {
            reported = Some(pair.value.parse()?);
        }
    }
    ensure!(!latencies_us.is_empty(), "no pose came back in {namespace}");
    latencies_us.sort_by(f64::total_cmp);
    Ok(Run { latencies_us, arrived: reported.unwrap_or(poses_heard) })
}
