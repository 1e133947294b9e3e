//! Where the sensors sit on the vehicle, from `/tf_static` or else from the parameters.

use std::time::{Duration, Instant};

use anyhow::Result;
use futures::stream::{BoxStream, StreamExt};
use nalgebra::Vector3;

use super::batch::Arrival;
use super::process::ready;
use crate::io::log::frames::{SensorFrames, StaticTransforms};
use crate::io::log::message::{Content, Role, Translator};
use crate::io::log::odometry::{OdometryConverter, OdometryReading};
use crate::io::topics::TF;
use crate::types::config::Config;
use crate::types::measurement::Measurement;

/// Between looks at whether tf places a sensor anew.
const REVIEW_PERIOD: Duration = Duration::from_millis(100);

pub(super) struct Mounting {
    transforms: BoxStream<'static, Result<Content>>,
    /// `None` until there is a transform.
    tree: Option<StaticTransforms>,
    frames: SensorFrames,
    given: Config,
    /// `given`, with what tf says in place of the parameters.
    mounted: Config,
    next_review: Instant,
    converter: OdometryConverter,
    has_warned: bool,
}

impl Mounting {
    pub(super) fn new(node: &mut r2r::Node, config: &Config) -> Result<Self> {
        let qos = r2r::QosProfile::default().keep_last(100).transient_local();
        let mut translator = Translator::of_known_type(Role::Transforms, TF.message_type)?;
        let messages = node.subscribe_raw("/tf_static", TF.message_type, qos)?;
        Ok(Self {
            transforms: messages.map(move |bytes| translator.translate(&bytes, 0.0)).boxed(),
            tree: None,
            frames: SensorFrames::default(),
            given: config.clone(),
            mounted: config.clone(),
            next_review: Instant::now(),
            converter: OdometryConverter::new(config),
            has_warned: false,
        })
    }

    /// To be called after each spin.
    pub(super) fn listen(&mut self) {
        match ready(&mut self.transforms) {
            Some(Ok(Content::Transforms(more))) => self.tree.get_or_insert_default().absorb(more),
            Some(Err(cause)) => {
                tracing::warn!("a message on /tf_static could not be read: {cause:#}")
            }
            _ => {}
        }
    }

    /// Notes the frames that these name. Returns the new settings, if a sensor's place has changed.
    pub(super) fn review(&mut self, arrivals: &[Arrival]) -> Option<Config> {
        let known = [self.frames.odometry.clone(), self.frames.imu.clone()];
        for Arrival { measurement, frame, .. } in arrivals {
            match measurement {
                Measurement::Range(range) => self.frames.hear(range, frame),
                Measurement::Difference(it) => self.frames.hear_difference(it, frame),
                Measurement::Odometry(_) => self.frames.odometry.clone_from(frame),
                Measurement::Imu(_) => self.frames.imu.clone_from(frame),
                _ => {}
            }
        }
        // A new place restarts the pose, which costs least at a sensor's first message.
        let has_new_frame = known[0] != self.frames.odometry || known[1] != self.frames.imu;
        if arrivals.is_empty() || (!has_new_frame && Instant::now() < self.next_review) {
            return None;
        }
        self.next_review = Instant::now() + REVIEW_PERIOD;
        let (tree, mut mounted) = (self.tree.as_ref()?, self.given.clone());
        let taken = self.frames.mount(tree, &mut mounted);
        if mounted == self.mounted {
            return None;
        }
        taken.iter().for_each(|line| tracing::info!("{line}"));
        self.converter = OdometryConverter::new(&mounted);
        self.mounted = mounted.clone();
        Some(mounted)
    }

    /// Makes odometry that of the body, with z up.
    pub(super) fn convert(&mut self, arrival: &mut Arrival) {
        let Measurement::Odometry(pose) = &mut arrival.measurement else { return };
        *pose = self.converter.convert(&OdometryReading { pose: *pose, twist: arrival.twist });
        let settings = self.mounted.input.odometry;
        let upright =
            if settings.is_ned { Vector3::new(1.0, -1.0, -1.0) } else { Vector3::repeat(1.0) };
        arrival.body_rates_rad_s = (arrival.twist)
            .map(|twist| settings.rotation * twist.angular_rad_s.component_mul(&upright));
        if !self.has_warned
            && let Some(warning) = self.converter.warning()
        {
            self.has_warned = true;
            tracing::warn!("{warning}");
        }
    }
}
