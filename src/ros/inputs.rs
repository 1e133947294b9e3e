//! The thread that spins the node, and hands on everything that arrives.

use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::{Context, Result};
use futures::stream::{BoxStream, StreamExt};
use nalgebra::Quaternion;
use r2r::builtin_interfaces::msg::Time;
use r2r::std_srvs::srv::Trigger;
use r2r::{QosProfile, geometry_msgs, nav_msgs, sensor_msgs};
use tokio::sync::mpsc;

use super::batch::{self, Arrival, Queue};
use super::clock::NodeClock;
use super::convert::{from_point, from_vector, seconds};
use super::driver::DriverTopics;
use super::parameters::ParameterServices;
use super::process::ready;
use crate::config::{Config, NodeSettings};
use crate::measurement::{Altitude, Imu, Measurement, Odometry, Pressure, Range};

/// Messages that DDS keeps for each topic while the node is busy.
const TOPIC_DEPTH: usize = 4096;
/// Inputs that never pause are still handed on after this many.
const MAX_BATCH: usize = 4 * TOPIC_DEPTH;
/// A long batch goes in parts, so that signals and timers get their turn in between.
const PART: usize = 64;
const MAX_WAITING_EVENTS: usize = 256;
/// The longest that the thread takes to notice that the node is ending.
const IDLE_WAIT: Duration = Duration::from_millis(50);

pub(super) type Request = r2r::ServiceRequest<Trigger::Service>;
/// The measurements of each message, or why it gave none.
pub(super) type Decoded = BoxStream<'static, Result<Vec<Arrival>>>;

pub(super) enum Event {
    Measurements(Vec<Arrival>),
    /// A message that gave no measurement.
    Undecodable(anyhow::Error),
    /// A driver's topic that cannot be subscribed to.
    Unreadable(anyhow::Error),
    /// A topic's queue was full, so DDS may have dropped messages.
    Overflow,
    Reset(Request),
    SaveMap(Request),
}

/// Dropping it ends the thread, and with it the node.
pub(super) struct Inputs {
    pub events: mpsc::Receiver<Event>,
    thread: Option<JoinHandle<()>>,
}

impl Inputs {
    pub(super) fn start(node: r2r::Node, config: &Config, clock: &NodeClock) -> Result<Self> {
        let (sender, events) = mpsc::channel(MAX_WAITING_EVENTS);
        let spinner = Spinner::new(node, config, clock, sender)?;
        let thread = std::thread::Builder::new().name("inputs".to_owned());
        Ok(Self { events, thread: Some(thread.spawn(|| spinner.run())?) })
    }
}

impl Drop for Inputs {
    fn drop(&mut self) {
        self.events.close();
        self.thread.take().map(JoinHandle::join);
    }
}

struct Topic {
    messages: Decoded,
    queue: Queue,
    /// Messages since the last hand-over.
    taken: usize,
}

impl Topic {
    fn new(messages: Decoded) -> Self {
        Self { messages, queue: Queue::default(), taken: 0 }
    }
}

struct Spinner {
    node: r2r::Node,
    topics: Vec<Topic>,
    driver: Option<DriverTopics>,
    requests: BoxStream<'static, Event>,
    parameters: ParameterServices,
    ticks: BoxStream<'static, ()>,
    events: mpsc::Sender<Event>,
}

impl Spinner {
    fn new(
        mut node: r2r::Node,
        config: &Config,
        clock: &NodeClock,
        events: mpsc::Sender<Event>,
    ) -> Result<Self> {
        let parameters = ParameterServices::new(&mut node, config.node.use_sim_time)?;
        let ticks = clock.follow(&mut node)?;
        let mut service =
            |name| node.create_service::<Trigger::Service>(name, QosProfile::services_default());
        let resets = service("~/reset")?.map(Event::Reset);
        let saves = service("~/save_map")?.map(Event::SaveMap);
        let requests = futures::stream::select(resets, saves).boxed();

        // A best-effort subscription matches both kinds of publisher.
        let qos = QosProfile::default().keep_last(TOPIC_DEPTH);
        let qos = if config.node.reliable_inputs { qos.reliable() } else { qos.best_effort() };
        let input = &config.input;
        let mut topics = vec![
            subscribe(
                &mut node,
                or(&input.odometry_topic, "odom"),
                &qos,
                checking_frames(&config.node),
            )?,
            subscribe(&mut node, or(&input.imu_topic, "imu"), &qos, imu)?,
            subscribe(&mut node, or(&input.pressure_topic, "pressure"), &qos, pressure)?,
            subscribe(&mut node, or(&input.altitude_topic, "altitude"), &qos, altitude)?,
        ];
        let driver = DriverTopics::new(&node, config, &qos, clock)?;
        if driver.is_none() {
            topics.push(subscribe(&mut node, "ranges", &qos, range)?);
        }
        Ok(Self { node, topics, driver, requests, parameters, ticks, events })
    }

    fn run(mut self) {
        while !self.events.is_closed() {
            let mut others = Vec::new();
            let mut taken = self.spin(IDLE_WAIT, &mut others);
            let mut batch_size = taken;
            while taken > 0 && batch_size < MAX_BATCH {
                taken = self.spin(Duration::ZERO, &mut others);
                batch_size += taken;
            }
            self.hand_over();
            // After the measurements, so that a saved map holds all that was sent before the call.
            others.into_iter().for_each(|event| self.send(event));
            self.find_driver_topics();
        }
    }

    fn find_driver_topics(&mut self) {
        let Some(driver) = &mut self.driver else { return };
        for found in driver.search(&mut self.node) {
            match found {
                Ok(messages) => self.topics.push(Topic::new(messages)),
                Err(cause) => self.send(Event::Unreadable(cause)),
            }
        }
    }

    /// Returns how many measurement messages came.
    fn spin(&mut self, timeout: Duration, others: &mut Vec<Event>) -> usize {
        self.node.spin_once(timeout);
        ready(&mut self.ticks);
        self.parameters.answer();
        others.extend(std::iter::from_fn(|| ready(&mut self.requests)));
        let mut taken = 0;
        for topic in &mut self.topics {
            let Some(decoded) = ready(&mut topic.messages) else { continue };
            match decoded {
                Ok(arrivals) => topic.queue.arrivals.extend(arrivals),
                Err(cause) => others.push(Event::Undecodable(cause)),
            }
            topic.taken += 1;
            taken += 1;
        }
        taken
    }

    fn hand_over(&mut self) {
        let fullest = self.topics.iter_mut().map(|topic| std::mem::take(&mut topic.taken)).max();
        if fullest >= Some(TOPIC_DEPTH) {
            self.send(Event::Overflow);
        }
        let mut rest =
            batch::merge(self.topics.iter_mut().map(|topic| &mut topic.queue)).into_iter();
        while !rest.as_slice().is_empty() {
            self.send(Event::Measurements(rest.by_ref().take(PART).collect()));
        }
    }

    fn send(&self, event: Event) {
        // This fails only when the node is ending.
        let _ = self.events.blocking_send(event);
    }
}

fn or<'a>(setting: &'a str, default: &'a str) -> &'a str {
    if setting.is_empty() { default } else { setting }
}

fn subscribe<T: r2r::WrappedTypesupport + Send + 'static>(
    node: &mut r2r::Node,
    topic: &str,
    qos: &QosProfile,
    mut decode: impl FnMut(T) -> Arrival + Send + 'static,
) -> Result<Topic> {
    let messages = node.subscribe::<T>(topic, qos.clone());
    let messages = messages.with_context(|| format!("cannot subscribe to `{topic}`"))?;
    Ok(Topic::new(messages.map(move |message| Ok(vec![decode(message)])).boxed()))
}

fn stamped(stamp: Time, measurement: impl FnOnce(f64) -> Measurement) -> Arrival {
    Arrival { measurement: measurement(seconds(&stamp)), stamp, body_rates_rad_s: None }
}

fn range(message: r2r::ro_slam::msg::Range) -> Arrival {
    stamped(message.header.stamp, |time_s| {
        Measurement::Range(Range {
            time_s,
            from: message.from_id.into(),
            to: message.to_id.into(),
            range_m: message.range,
            variance_m2: message.variance,
        })
    })
}

/// As `odometry`, with one warning if tf would not join up with the messages' frames.
fn checking_frames(
    settings: &NodeSettings,
) -> impl FnMut(nav_msgs::msg::Odometry) -> Arrival + Send + use<> {
    let mut expected = Some([settings.odom_frame.clone(), settings.base_link_frame.clone()]);
    move |message| {
        let found = [&message.header.frame_id, &message.child_frame_id];
        let keys = ["odom_frame", "base_link_frame"];
        for ((ours, theirs), key) in expected.take().into_iter().flatten().zip(found).zip(keys) {
            if !ours.is_empty() && !theirs.is_empty() && ours != *theirs {
                tracing::warn!(
                    "the odometry names the frame {theirs:?}, but `{key}` is {ours:?}; it is not transformed"
                );
            }
        }
        odometry(message)
    }
}

fn odometry(message: nav_msgs::msg::Odometry) -> Arrival {
    let geometry_msgs::msg::Pose { position, orientation: turn } = message.pose.pose;
    let variances = message.pose.covariance.into_iter().step_by(7);
    let arrival = stamped(message.header.stamp, |time_s| {
        Measurement::Odometry(Odometry {
            time_s,
            position_m: from_point(&position),
            orientation: Quaternion::new(turn.w, turn.x, turn.y, turn.z),
            largest_variance: variances.reduce(f64::max),
        })
    });
    Arrival { body_rates_rad_s: Some(from_vector(&message.twist.twist.angular)), ..arrival }
}

fn imu(message: sensor_msgs::msg::Imu) -> Arrival {
    stamped(message.header.stamp, |time_s| {
        Measurement::Imu(Imu {
            time_s,
            angular_velocity_rad_s: from_vector(&message.angular_velocity),
            acceleration_m_s2: from_vector(&message.linear_acceleration),
        })
    })
}

fn pressure(message: sensor_msgs::msg::FluidPressure) -> Arrival {
    let pressure_pa = message.fluid_pressure;
    stamped(message.header.stamp, |time_s| Measurement::Pressure(Pressure { time_s, pressure_pa }))
}

fn altitude(message: geometry_msgs::msg::PointStamped) -> Arrival {
    let altitude_m = message.point.z;
    stamped(message.header.stamp, |time_s| Measurement::Altitude(Altitude { time_s, altitude_m }))
}
