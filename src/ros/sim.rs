//! `sim_node`: publishes a simulated flight at its pace, and scores the estimate that comes back.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::Result;
use futures::stream::BoxStream;
use tokio::time::{Instant, sleep, sleep_until};

use super::parameter_services::ParameterServices;
use super::process::ready;
use super::sim_output::SimOutput;
use super::sim_score::Score;
use super::{parameters, sim_fixes, sim_plans};
use crate::autopilot::Fix;
use crate::sim::{Event, Scenario, Simulator};
use crate::types::config::{ConfigError, Declared, Value};

const POLL: Duration = Duration::from_millis(2);
/// For the subscriber's other topics to match, and for it to discover this node in turn.
const DISCOVERY_GRACE: Duration = Duration::from_secs(1);
/// The flight waits for an estimator that is this far behind, so that no queue overflows.
const MAX_LEAD_S: f64 = 5.0;
/// The same where the estimate steers, so that no speed-up makes the poses late.
const MAX_STEERED_LEAD_S: f64 = 0.2;
/// An estimator that says nothing new for this long is no longer waited for.
const PATIENCE: Duration = Duration::from_secs(3);
const PROGRESS_LINES: f64 = 10.0;

struct Settings {
    scenario: Scenario,
    seed: u64,
    speedup: f64,
    subscribers: usize,
    is_closed_loop: bool,
    declared: Vec<Declared>,
}

impl Settings {
    /// Any key but the node's own few changes the scenario.
    fn from(parameters: BTreeMap<String, Value>) -> Result<Self> {
        let (mut name, mut seed, mut speedup, mut subscribers) = ("field".to_owned(), 0, 1.0, 1);
        let (mut is_closed_loop, mut overrides) = (false, Vec::new());
        for (key, value) in parameters {
            let refused = |cause| ConfigError::bad_value(&key, cause);
            match key.as_str() {
                "scenario" => name = value.text().map_err(refused)?,
                "seed" => seed = whole_number(&value).map_err(refused)?,
                "speedup" => speedup = value.positive().map_err(refused)?.max(1e-3),
                "subscribers" => subscribers = whole_number(&value).map_err(refused)? as usize,
                "closed_loop" => is_closed_loop = value.flag().map_err(refused)?,
                parameters::USE_SIM_TIME => {}
                _ => overrides.push((key, value)),
            }
        }
        let scenario = Scenario::load_with(&name, &overrides)?.drawn(seed);
        let own = [
            ("scenario", Value::Text(name), "A built-in scenario's name, or a file."),
            ("seed", Value::Number(seed as f64), "Draws the beacons, the route and the noise."),
            ("speedup", Value::Number(speedup), "Simulated seconds in each second."),
            ("subscribers", Value::Number(subscribers as f64), "How many subscribers to wait for."),
            ("closed_loop", Value::Flag(is_closed_loop), "Whether the estimate steers the flight."),
            (parameters::USE_SIM_TIME, Value::Flag(false), "This node makes the simulated time."),
        ];
        let own = own.map(|(key, value, description)| (key.to_owned(), value, description));
        let changed =
            overrides.into_iter().map(|(key, value)| (key, value, "A key of the scenario."));
        let declared = own.into_iter().chain(changed).map(|(key, value, description)| Declared {
            is_whole: ["seed", "subscribers"].contains(&key.as_str()),
            key,
            value,
            description,
        });
        Ok(Self {
            scenario,
            seed,
            speedup,
            subscribers,
            is_closed_loop,
            declared: declared.collect(),
        })
    }
}

fn whole_number(value: &Value) -> Result<u64, String> {
    value.text()?.parse().map_err(|_| format!("expected a whole number, found {value}"))
}

pub(super) async fn run(mut node: r2r::Node) -> Result<()> {
    let settings = Settings::from(parameters::given(&node)?)?;
    let simulator = if settings.is_closed_loop { Simulator::closed_loop } else { Simulator::new };
    let mut flight = Flight {
        fixes: settings.is_closed_loop.then(|| sim_fixes::subscribe(&mut node)).transpose()?,
        plans: (settings.scenario.flight.follows_plan)
            .then(|| sim_plans::subscribe(&mut node))
            .transpose()?,
        simulator: simulator(&settings.scenario, settings.seed),
        parameters: ParameterServices::new(&mut node, settings.declared.clone())?,
        output: SimOutput::new(&mut node)?,
        score: Score::new(&mut node, &settings.scenario)?,
        node,
        settings,
    };
    flight.output.publish_nodes(flight.simulator.nodes());
    flight.draw_truth();
    flight.wait_for_subscribers().await;
    flight.fly().await;
    flight.wait_for_final_map().await;
    print!("{}", flight.score.report(flight.simulator.nodes()));
    if let Some(outcome) = flight.simulator.outcome() {
        println!("Steered by the estimate, the vehicle {outcome}.");
    }
    Ok(())
}

struct Flight {
    settings: Settings,
    simulator: Simulator,
    fixes: Option<BoxStream<'static, Fix>>,
    plans: Option<sim_plans::Plans>,
    parameters: ParameterServices,
    output: SimOutput,
    score: Score,
    node: r2r::Node,
}

impl Flight {
    /// In the estimated map's frame, so not before it is known how that lies.
    fn draw_truth(&mut self) {
        if let Some(nodes) = self.score.in_map_frame(self.simulator.nodes()) {
            self.output.draw_nodes(nodes);
        }
    }

    async fn wait_for_subscribers(&mut self) {
        let wanted = self.settings.subscribers;
        if self.output.range_listeners() < wanted {
            tracing::info!("waiting for a subscriber to `ranges` or `tdoa`");
        }
        self.listen_until(|flight| flight.output.range_listeners() >= wanted).await;
        let start = Instant::now() + DISCOVERY_GRACE;
        self.listen_until(|_| Instant::now() >= start).await;
    }

    async fn fly(&mut self) {
        let duration_s = self.settings.scenario.duration_s;
        let mut start = Instant::now();
        let mut lines = 1.0;
        let is_steered = self.settings.is_closed_loop || self.plans.is_some();
        let lead_s = if is_steered { MAX_STEERED_LEAD_S } else { MAX_LEAD_S };
        while let Some(event) = self.simulator.next() {
            let time_s = match &event {
                Event::Truth(pose) => pose.time_s,
                Event::Reading(reading) => reading.measurement.time_s(),
                Event::Moved(_) => {
                    self.output.publish_nodes(self.simulator.nodes());
                    continue;
                }
            };
            let due = start + Duration::from_secs_f64(time_s / self.settings.speedup);
            if due > Instant::now() {
                sleep_until(due).await;
            }
            self.output.publish(time_s, &event);
            let Event::Truth(pose) = event else { continue };
            self.score.add_truth(pose);
            let pause = Instant::now();
            self.listen_until(|flight| !flight.score.is_behind(time_s - lead_s, PATIENCE)).await;
            self.draw_truth();
            if pause.elapsed() >= POLL {
                start += pause.elapsed();
            }
            if time_s >= duration_s * lines / PROGRESS_LINES {
                lines += 1.0;
                let progress = self.score.progress(self.simulator.nodes());
                println!("{time_s:5.0} of {duration_s:.0} s{progress}");
            }
        }
    }

    async fn wait_for_final_map(&mut self) {
        let (end, end_s) = (Instant::now(), self.settings.scenario.duration_s);
        self.listen_until(|flight| {
            let has_given_up = end.elapsed() > PATIENCE && !flight.score.is_behind(end_s, PATIENCE);
            has_given_up || (flight.score.has_map_of(end_s) && end.elapsed() > DISCOVERY_GRACE)
        })
        .await;
    }

    async fn listen_until(&mut self, is_done: impl Fn(&Self) -> bool) {
        loop {
            // Without waiting, so that the runtime's thread is not blocked.
            loop {
                self.node.spin_once(Duration::ZERO);
                self.parameters.answer();
                let fix = self.fixes.as_mut().and_then(ready);
                fix.into_iter().for_each(|fix| self.simulator.send(fix));
                if let Some(path_m) = self.plans.as_mut().and_then(ready) {
                    self.simulator.follow(&path_m, |place_m| self.score.laid_m(place_m));
                }
                if !self.score.take_messages(self.simulator.nodes()) && fix.is_none() {
                    break;
                }
            }
            if is_done(self) {
                // Even a flight that never sleeps must notice a signal.
                return tokio::task::yield_now().await;
            }
            sleep(POLL).await;
        }
    }
}
