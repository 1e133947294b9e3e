//! The time from publishing a message to hearing the pose with its stamp, and how many messages arrive.

use std::collections::HashMap;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use r2r::QosProfile;
use r2r::diagnostic_msgs::msg::{DiagnosticArray, DiagnosticStatus, KeyValue};
use r2r::geometry_msgs::msg::{PoseWithCovarianceStamped, Vector3};
use r2r::ro_slam::msg::Range;
use r2r::sensor_msgs::msg::Imu;
use r2r::std_msgs::msg::Header;

use super::{IMU_HZ, Running, WITH_IMU, program, ready, simulate};

/// At first the node holds messages back, until it has seen that they come in order.
const WARM_UP: Duration = Duration::from_secs(3);
/// Fast DDS repeats a lost announcement after 3 s.
const ANNOUNCING: Duration = Duration::from_secs(4);
const SETTLING: Duration = Duration::from_secs(2);
const MAX_DISCOVERY: Duration = Duration::from_secs(60);
const REPORT_PERIOD: Duration = Duration::from_millis(500);

/// The least that a node can do: one thread, an empty pose for each range, and a count.
pub fn echo(node: &mut r2r::Node) -> Result<()> {
    let qos = QosProfile::default().keep_last(4096);
    let mut ranges = node.subscribe::<Range>("ranges", qos.clone().best_effort())?;
    let mut readings = node.subscribe::<Imu>("imu", qos.clone().best_effort())?;
    let poses = node.create_publisher("pose", qos.clone())?;
    let reports = node.create_publisher("diagnostics", qos)?;
    let (mut received, mut reported) = (0, Instant::now());
    loop {
        node.spin_once(REPORT_PERIOD);
        received += usize::from(ready(&mut readings).is_some());
        if let Some(Range { header, .. }) = ready(&mut ranges) {
            received += 1;
            poses.publish(&PoseWithCovarianceStamped { header, ..Default::default() })?;
        }
        if reported.elapsed() >= REPORT_PERIOD {
            reported = Instant::now();
            let values = vec![KeyValue { key: "received.all".into(), value: received.to_string() }];
            let status = vec![DiagnosticStatus { values, ..Default::default() }];
            reports.publish(&DiagnosticArray { status, ..Default::default() })?;
        }
    }
}

pub fn measure(node: &mut r2r::Node, seconds: f64) -> Result<()> {
    println!(
        "ranges/s  IMU/s  node       sent   lost  median (us)  99% (us)   over echo  core (%)"
    );
    for (rate_hz, imu_hz) in [(70, 0), (2000, 0), (70, IMU_HZ)] {
        let folder = tempfile::tempdir()?;
        let duration_s = seconds + WARM_UP.as_secs_f64();
        let mut settings = vec![format!("duration={duration_s}"), format!("range.rate={rate_hz}")];
        settings.extend(WITH_IMU.iter().filter(|_| imu_hz > 0).map(|it| it.to_string()));
        let config = simulate(folder.path(), &settings)?;
        let messages = read_messages(folder.path())?;

        let mut echo = program("bench_node")?;
        echo.arg("--echo");
        let mut echo_us = None;
        for (name, command) in [("echo", echo), ("slam", program("slam_node")?)] {
            let namespace = format!("/{name}_{rate_hz}_{imu_hz}");
            // A pose for every range, or with an IMU as many as by default.
            let set: &[&str] = if imu_hz > 0 { &[] } else { &["frequency:=1e5"] };
            let running = Running::start(command, &namespace, Some(&config), set)?;
            let Run { latencies_us, arrived, busy_s } =
                run(node, (&namespace, &running), &messages)?;
            let us =
                [0.5, 0.99].map(|share| latencies_us[(share * latencies_us.len() as f64) as usize]);
            let base_us = *echo_us.get_or_insert(us);
            println!(
                "{rate_hz:8} {imu_hz:6}  {name:6} {:8} {:6} {:12.0} {:9.0}  {:.2}, {:.2} {:9.1}",
                messages.len(),
                messages.len().saturating_sub(arrived),
                us[0],
                us[1],
                us[0] / base_us[0],
                us[1] / base_us[1],
                100.0 * busy_s / seconds,
            );
        }
    }
    Ok(())
}

enum Message {
    Range(Range),
    Imu(Box<Imu>),
}

/// The ranges and the IMU's readings, each with its time from the start.
fn read_messages(folder: &Path) -> Result<Vec<(Duration, Message)>> {
    let mut messages = Vec::new();
    for name in ["imu.csv", "ranges.csv"].into_iter().filter(|it| folder.join(it).exists()) {
        for row in csv::Reader::from_path(folder.join(name))?.records() {
            let row = row?;
            let time = Duration::from_secs_f64(row[0].parse()?);
            let header = Header { stamp: r2r::Clock::to_builtin_time(&time), ..Header::default() };
            let vector = |first: usize| -> Result<Vector3> {
                Ok(Vector3 {
                    x: row[first].parse()?,
                    y: row[first + 1].parse()?,
                    z: row[first + 2].parse()?,
                })
            };
            let message = if name == "imu.csv" {
                let (angular_velocity, linear_acceleration) = (vector(1)?, vector(4)?);
                Message::Imu(Box::new(Imu {
                    header,
                    angular_velocity,
                    linear_acceleration,
                    ..Imu::default()
                }))
            } else {
                let (from_id, to_id) = (row[1].to_owned(), row[2].to_owned());
                Message::Range(Range {
                    header,
                    from_id,
                    to_id,
                    range: row[3].parse()?,
                    variance: 0.0,
                })
            };
            messages.push((time, message));
        }
    }
    messages.sort_by_key(|it| it.0);
    Ok(messages)
}

struct Run {
    /// Sorted.
    latencies_us: Vec<f64>,
    /// By the node's diagnostics.
    arrived: usize,
    /// The node's processor time after the warm-up.
    busy_s: f64,
}

fn run(
    node: &mut r2r::Node,
    (namespace, running): (&str, &Running),
    messages: &[(Duration, Message)],
) -> Result<Run> {
    let qos = QosProfile::default().keep_last(4096);
    let publisher = node.create_publisher(&format!("{namespace}/ranges"), qos.clone())?;
    let imu_publisher = node.create_publisher(&format!("{namespace}/imu"), qos.clone())?;
    let mut poses =
        node.subscribe::<PoseWithCovarianceStamped>(&format!("{namespace}/pose"), qos.clone())?;
    let mut reports =
        node.subscribe::<DiagnosticArray>(&format!("{namespace}/diagnostics"), qos)?;
    let (mut sent, mut latencies_us) = (HashMap::new(), Vec::new());
    let (mut arrived, mut warm_up_s) = (0, None);

    // What is published before the two ends have found each other reaches no node.
    let deadline = Instant::now() + MAX_DISCOVERY;
    while ready(&mut reports).is_none() || publisher.get_inter_process_subscription_count()? == 0 {
        ensure!(Instant::now() < deadline, "no node answered in {namespace}");
        node.spin_once(Duration::from_millis(10));
    }
    let start = Instant::now() + ANNOUNCING;
    let end = start + messages.last().map_or(Duration::ZERO, |(time, _)| *time) + SETTLING;
    let mut unsent = messages.iter().peekable();
    while Instant::now() < end {
        let due = unsent.peek().map_or(end, |(time, _)| start + *time);
        node.spin_once(due.saturating_duration_since(Instant::now()));
        if let Some(PoseWithCovarianceStamped { header: Header { stamp, .. }, .. }) =
            ready(&mut poses)
        {
            let sent_at: Option<Instant> = sent.remove(&(stamp.sec, stamp.nanosec));
            latencies_us.extend(sent_at.map(|sent_at| sent_at.elapsed().as_secs_f64() * 1e6));
        } else if let Some((time, message)) = unsent.next_if(|_| Instant::now() >= due) {
            if *time >= WARM_UP {
                if warm_up_s.is_none() {
                    warm_up_s = Some(running.processor_s()?);
                }
                let stamp = r2r::Clock::to_builtin_time(time);
                sent.insert((stamp.sec, stamp.nanosec), Instant::now());
            }
            match message {
                Message::Range(range) => publisher.publish(range)?,
                Message::Imu(reading) => imu_publisher.publish(&**reading)?,
            }
        }
        if let Some(report) = ready(&mut reports) {
            let values = report.status.iter().flat_map(|it| &it.values);
            let counts = values
                .filter(|it| it.key.starts_with("received."))
                .map(|it| it.value.parse::<usize>());
            arrived = counts.sum::<Result<usize, _>>()?;
        }
    }
    ensure!(!latencies_us.is_empty(), "no pose came back in {namespace}");
    latencies_us.sort_by(f64::total_cmp);
    let busy_s = running.processor_s()? - warm_up_s.unwrap_or_default();
    Ok(Run { latencies_us, arrived, busy_s })
}
