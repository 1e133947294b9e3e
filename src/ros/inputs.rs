//! The thread that spins the node, and hands on everything that arrives.

use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use futures::stream::{BoxStream, StreamExt, select};
use nalgebra::Vector2;
use r2r::QosProfile;
use r2r::std_srvs::srv::Trigger;
use tokio::sync::mpsc;

use super::batch::{self, Arrival, Queue};
use super::clock::NodeClock;
use super::decode;
use super::driver::DriverTopics;
use super::mounting::Mounting;
use super::parameter_services::ParameterServices;
use super::process::ready;
use super::stamping::Stamping;
use crate::io::log::message::Role;
use crate::io::topics;
use crate::types::config::{Config, NO_TOPIC};

/// Messages that DDS keeps for each topic while the node is busy.
const TOPIC_DEPTH: usize = 4096;
/// Inputs that never pause are still handed on after this many.
const MAX_BATCH: usize = 4 * TOPIC_DEPTH;
/// A long batch goes in parts, so that signals and timers get their turn in between.
const PART: usize = 64;
const MAX_WAITING_EVENTS: usize = 256;
/// The longest that the thread takes to notice that the node is ending.
const IDLE_WAIT: Duration = Duration::from_millis(50);
/// A spin that took this long had to wait for its message, so a second one would find nothing.
const LEAST_WAIT: Duration = Duration::from_millis(1);

pub(super) type Request = r2r::ServiceRequest<Trigger::Service>;
/// The measurements of each message, or why it gave none.
pub(super) type Decoded = BoxStream<'static, Result<Vec<Arrival>>>;

pub(super) enum Event {
    Measurements(Vec<Arrival>),
    /// A message that gave no measurement.
    Undecodable(anyhow::Error),
    /// The GNSS receiver says that it has none.
    NoFix,
    /// A driver's topic that cannot be subscribed to.
    Unreadable(anyhow::Error),
    /// A topic's queue was full, so DDS may have dropped messages.
    Overflow,
    /// tf has given a sensor a new place. These settings hold for the measurements that follow.
    Remounted(Box<Config>),
    /// From `initialpose`: x and y in metres, and the yaw.
    Placed(Result<(Vector2<f64>, f64)>),
    Fleet(r2r::ro_slam::msg::FleetPacket),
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
    name: String,
    messages: Decoded,
    stamping: Stamping,
    queue: Queue,
    /// Messages since the last hand-over.
    taken: usize,
}

impl Topic {
    fn new(name: String, messages: Decoded) -> Self {
        Self { name, messages, stamping: Stamping::new(false), queue: Queue::default(), taken: 0 }
    }

    fn going_by_arrival(self, on_arrival: bool) -> Self {
        Self { stamping: Stamping::new(on_arrival), ..self }
    }
}

struct Spinner {
    node: r2r::Node,
    topics: Vec<Topic>,
    driver: Option<DriverTopics>,
    mounting: Mounting,
    requests: BoxStream<'static, Event>,
    parameters: ParameterServices,
    clock: NodeClock,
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
        let parameters = ParameterServices::new(&mut node, config.declared())?;
        let ticks = clock.follow(&mut node)?;
        let mut service =
            |name| node.create_service::<Trigger::Service>(name, QosProfile::services_default());
        let resets = service("~/reset")?.map(Event::Reset);
        let saves = service("~/save_map")?.map(Event::SaveMap);

        // A best-effort subscription matches both kinds of publisher.
        let qos = QosProfile::default().keep_last(TOPIC_DEPTH);
        let qos = if config.node.reliable_inputs { qos.reliable() } else { qos.best_effort() };
        let map_frame = config.node.map_frame.clone();
        let placings = node.subscribe("initialpose", qos.clone().keep_last(10))?;
        let placings = placings.map(move |it| Event::Placed(decode::placing(&it, &map_frame)));
        let packets = super::fleet::subscribe(&mut node, config)?.map(Event::Fleet);
        let requests = select(select(resets, saves), select(placings, packets)).boxed();

        let (input, on_arrival) = (&config.input, config.input.on_arrival);
        let driver = DriverTopics::new(&node, config, &qos, clock)?;
        let standard = [
            (Role::Odometry, topics::ODOMETRY, input.odometry_topic.as_str(), on_arrival.odometry),
            (Role::Imu, topics::IMU, &input.imu_topic, on_arrival.imu),
            (Role::Pressure, topics::PRESSURE, &input.pressure_topic, on_arrival.pressure),
            (Role::Altitude, topics::ALTITUDE, &input.altitude_topic, on_arrival.altitude),
            (Role::Differences, topics::DIFFERENCES, &input.tdoa_topic, on_arrival.tdoa),
            (Role::Fixes, topics::FIX, &input.gnss_topic, on_arrival.gnss),
            (
                Role::Ranges,
                topics::RANGES,
                if driver.is_some() { NO_TOPIC } else { "" },
                input.ranges.stamps_on_arrival,
            ),
        ];
        let mut topics = Vec::new();
        for (role, usual, name, on_arrival) in standard.into_iter().filter(|it| it.2 != NO_TOPIC) {
            let topic = if name.is_empty() { usual } else { usual.named(name) };
            topics.push(
                subscribe(&mut node, role, topic, config, &qos)?.going_by_arrival(on_arrival),
            );
        }
        let mounting = Mounting::new(&mut node, config)?;
        Ok(Self {
            node,
            topics,
            driver,
            mounting,
            requests,
            parameters,
            clock: clock.clone(),
            ticks,
            events,
        })
    }

    fn run(mut self) {
        while !self.events.is_closed() {
            let mut others = Vec::new();
            let began = Instant::now();
            let mut taken = self.spin(IDLE_WAIT, &mut others);
            let mut batch_size = taken;
            // No request, and no other topic's message, may overtake the messages before it.
            let may_have_backlog = began.elapsed() < LEAST_WAIT || taken + others.len() > 1;
            while may_have_backlog && taken > 0 && batch_size < MAX_BATCH {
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
                Ok((name, messages)) => self.topics.push(Topic::new(name, messages)),
                Err(cause) => self.send(Event::Unreadable(cause)),
            }
        }
    }

    /// Returns how many measurement messages came.
    fn spin(&mut self, timeout: Duration, others: &mut Vec<Event>) -> usize {
        self.node.spin_once(timeout);
        ready(&mut self.ticks);
        self.parameters.answer();
        self.mounting.listen();
        others.extend(std::iter::from_fn(|| ready(&mut self.requests)));
        let mut taken = 0;
        for topic in &mut self.topics {
            let Some(decoded) = ready(&mut topic.messages) else { continue };
            match decoded {
                Ok(arrivals) => {
                    let now = self.clock.now();
                    for arrival in arrivals {
                        topic.stamping.take(arrival, &now, &mut topic.queue.arrivals);
                    }
                }
                Err(cause) if cause.is::<decode::NoFix>() => others.push(Event::NoFix),
                Err(cause) => others.push(Event::Undecodable(cause)),
            }
            topic.taken += 1;
            taken += 1;
        }
        taken
    }

    fn hand_over(&mut self) {
        for Topic { name, stamping, queue, .. } in &mut self.topics {
            if stamping.end_trial(&mut queue.arrivals) {
                tracing::warn!("every stamp on `{name}` is zero, so the times of arrival are used");
            }
        }
        let fullest = self.topics.iter_mut().map(|topic| std::mem::take(&mut topic.taken)).max();
        if fullest >= Some(TOPIC_DEPTH) {
            self.send(Event::Overflow);
        }
        let mut arrivals = batch::merge(self.topics.iter_mut().map(|topic| &mut topic.queue));
        if let Some(config) = self.mounting.review(&arrivals) {
            self.send(Event::Remounted(Box::new(config)));
        }
        arrivals.iter_mut().for_each(|arrival| self.mounting.convert(arrival));
        let mut rest = arrivals.into_iter();
        while !rest.as_slice().is_empty() {
            self.send(Event::Measurements(rest.by_ref().take(PART).collect()));
        }
    }

    fn send(&self, event: Event) {
        // This fails only when the node is ending.
        let _ = self.events.blocking_send(event);
    }
}

fn subscribe(
    node: &mut r2r::Node,
    role: Role,
    topics::Topic { name, message_type }: topics::Topic,
    config: &Config,
    qos: &QosProfile,
) -> Result<Topic> {
    #[cfg(has_px4_msgs)]
    if role == Role::Imu
        && config.input.imu_topic.is_empty()
        && config.autopilot.link == Some(crate::types::config::Link::Px4)
    {
        let name = super::px4::IMU_TOPIC;
        let messages = node.subscribe(name, qos.clone()).with_context(|| cannot_subscribe(name))?;
        return Ok(Topic::new(
            name.to_owned(),
            messages.map(|it| Ok(vec![super::px4::imu(it)])).boxed(),
        ));
    }
    let mut reader = decode::Reader::new(role, message_type, &config.node)?;
    let messages = node.subscribe_raw(name, message_type, qos.clone());
    let messages = messages.with_context(|| cannot_subscribe(name))?;
    tracing::debug!("listening to `{name}` ({message_type})");
    Ok(Topic::new(name.to_owned(), messages.map(move |bytes| reader.read(&bytes)).boxed()))
}

fn cannot_subscribe(topic: &str) -> String {
    format!("cannot subscribe to `{topic}`")
}
