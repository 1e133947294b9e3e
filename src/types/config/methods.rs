//! The choice of estimator, and the settings of the papers' methods. See `docs/methods.md`.

use nalgebra::Vector3;

use super::{Field, Value};

type Fields<'a> = Vec<(&'static str, Field<'a>)>;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct MethodSettings {
    pub name: String,
    pub mixture: MixtureSettings,
    pub composite: CompositeSettings,
    pub rbpf: RbpfSettings,
    /// Where `sensor_based` first puts a beacon, in the body frame.
    pub initial_guess_m: Vector3<f64>,
}

impl Default for MethodSettings {
    fn default() -> Self {
        Self {
            name: "guarded_mixture".to_owned(),
            mixture: MixtureSettings::default(),
            composite: CompositeSettings::default(),
            rbpf: RbpfSettings::default(),
            initial_guess_m: Vector3::zeros(),
        }
    }
}

impl MethodSettings {
    pub(super) fn fields(&mut self) -> Fields<'_> {
        let own = vec![
            ("method", Field::text(&mut self.name)),
            ("sensor_based.initial_guess", Field::with(&mut self.initial_guess_m, Value::point)),
        ];
        let sections = [own, self.mixture.fields(), self.composite.fields(), self.rbpf.fields()];
        sections.into_iter().flatten().collect()
    }
}

/// Which states stand for a beacon's hypotheses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Parameterization {
    /// A centre, a radius, N azimuths and M elevations.
    Reduced,
    /// A centre, a radius, and two angles for each hypothesis.
    Spherical,
    /// Three coordinates for each hypothesis.
    Cartesian,
}

/// Which equations a range makes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Correction {
    /// GMC: one, at the mixture's mean.
    MixtureMean,
    /// MHC: one for each mode of each angle.
    EachMode,
    /// FHC: one for each hypothesis.
    EachHypothesis,
}

/// How the weights of a beacon's hypotheses follow a range.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Weighing {
    /// TPU: each angle's modes, summing over the other angle's.
    TotalProbability,
    /// MLU: each angle's modes, taking the likeliest of the other angle's.
    MostLikely,
    /// FHU: a weight for each hypothesis.
    FullHypotheses,
}

/// What is left unset follows the parameterization.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct MixtureSettings {
    pub parameterization: Parameterization,
    correction: Option<Correction>,
    weighing: Option<Weighing>,
    /// Hypotheses on each square metre of a new beacon's sphere.
    pub density_per_m2: f64,
    /// Zero, here and below, leaves the choice to the variant.
    max_hypotheses: usize,
    max_states: usize,
}

impl Default for MixtureSettings {
    fn default() -> Self {
        Self {
            parameterization: Parameterization::Reduced,
            correction: None,
            weighing: None,
            density_per_m2: 0.18,
            max_hypotheses: 0,
            max_states: 0,
        }
    }
}

impl MixtureSettings {
    pub(crate) fn is_reduced(&self) -> bool {
        self.parameterization == Parameterization::Reduced
    }

    pub(crate) fn correction(&self) -> Correction {
        let usual =
            if self.is_reduced() { Correction::MixtureMean } else { Correction::EachHypothesis };
        self.correction.unwrap_or(usual)
    }

    pub(crate) fn weighing(&self) -> Weighing {
        let usual =
            if self.is_reduced() { Weighing::TotalProbability } else { Weighing::FullHypotheses };
        self.weighing.unwrap_or(usual)
    }

    /// Of one beacon.
    pub(crate) fn max_hypotheses(&self) -> usize {
        self.limit(self.max_hypotheses, 4096, 200)
    }

    /// Of the joint Gaussian.
    pub(crate) fn max_states(&self) -> usize {
        self.limit(self.max_states, 4096, 1024)
    }

    /// Variants that spend states or an equation on every hypothesis get the lower limit.
    fn limit(&self, given: usize, usual: usize, lower: usize) -> usize {
        let is_costly = !self.is_reduced() || self.correction() == Correction::EachHypothesis;
        match given {
            0 if is_costly => lower,
            0 => usual,
            given => given,
        }
    }

    fn fields(&mut self) -> Fields<'_> {
        const PARAMETERIZATIONS: &[(&str, Parameterization)] = &[
            ("reduced", Parameterization::Reduced),
            ("spherical", Parameterization::Spherical),
            ("cartesian", Parameterization::Cartesian),
        ];
        const CORRECTIONS: &[(&str, Option<Correction>)] = &[
            ("gmc", Some(Correction::MixtureMean)),
            ("mhc", Some(Correction::EachMode)),
            ("fhc", Some(Correction::EachHypothesis)),
        ];
        const WEIGHINGS: &[(&str, Option<Weighing>)] = &[
            ("tpu", Some(Weighing::TotalProbability)),
            ("mlu", Some(Weighing::MostLikely)),
            ("fhu", Some(Weighing::FullHypotheses)),
        ];
        vec![
            (
                "mixture.parameterization",
                Field::choice(&mut self.parameterization, PARAMETERIZATIONS),
            ),
            ("mixture.correction", Field::choice(&mut self.correction, CORRECTIONS)),
            ("mixture.weights", Field::choice(&mut self.weighing, WEIGHINGS)),
            ("mixture.density", Field::positive(&mut self.density_per_m2)),
            ("mixture.max_hypotheses", Field::count(&mut self.max_hypotheses, 8..=16_384)),
            ("mixture.max_states", Field::count(&mut self.max_states, 64..=8192)),
        ]
    }
}

/// How `composite` first places a beacon.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Initialisation {
    /// Two ranges, the first one's position kept as states.
    Augmented,
    /// Two ranges, and a fixed covariance.
    Plain,
    Trilateration,
    Particles,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct CompositeSettings {
    pub initialisation: Initialisation,
    /// The paper's t₁, in sigmas of a range.
    pub baseline_sigmas: f64,
    /// The root of the paper's t₂. Zero switches the test off.
    pub gate_sigmas: f64,
    /// The paper's a: a likelihood counts as its a-th root.
    pub attenuation: f64,
    pub max_initial_range_m: f64,
}

impl Default for CompositeSettings {
    fn default() -> Self {
        Self {
            initialisation: Initialisation::Augmented,
            baseline_sigmas: 10.0,
            gate_sigmas: 4.0,
            attenuation: 8.0,
            max_initial_range_m: f64::INFINITY,
        }
    }
}

impl CompositeSettings {
    fn fields(&mut self) -> Fields<'_> {
        const INITIALISATIONS: &[(&str, Initialisation)] = &[
            ("augmented", Initialisation::Augmented),
            ("plain", Initialisation::Plain),
            ("trilateration", Initialisation::Trilateration),
            ("particles", Initialisation::Particles),
        ];
        vec![
            ("composite.init", Field::choice(&mut self.initialisation, INITIALISATIONS)),
            ("composite.baseline", Field::positive(&mut self.baseline_sigmas)),
            ("composite.gate", Field::non_negative(&mut self.gate_sigmas)),
            ("composite.attenuation", Field::positive(&mut self.attenuation)),
            ("composite.max_init_range", Field::positive(&mut self.max_initial_range_m)),
        ]
    }
}

/// How a particle holds a new beacon.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ParticleMap {
    SumOfGaussians,
    MonteCarlo,
}

/// The side of the vehicle's level on which the beacons are known to be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum HalfSpace {
    Either,
    Above,
    Below,
}

/// The distribution that `rbpf` takes a range's error to have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RangeNoise {
    Student,
    /// As in the paper.
    Gaussian,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct RbpfSettings {
    pub noise: RangeNoise,
    pub map: ParticleMap,
    pub particles: usize,
    pub half_space: HalfSpace,
    /// The paper's d_m.
    pub spacing_m: f64,
    pub max_modes: usize,
    pub samples: usize,
    pub seed: usize,
}

impl Default for RbpfSettings {
    fn default() -> Self {
        Self {
            map: ParticleMap::SumOfGaussians,
            noise: RangeNoise::Student,
            particles: 100,
            half_space: HalfSpace::Either,
            spacing_m: 1.0,
            max_modes: 500,
            samples: 1000,
            seed: 0,
        }
    }
}

impl RbpfSettings {
    fn fields(&mut self) -> Fields<'_> {
        const MAPS: &[(&str, ParticleMap)] =
            &[("sog", ParticleMap::SumOfGaussians), ("monte_carlo", ParticleMap::MonteCarlo)];
        const HALVES: &[(&str, HalfSpace)] = &[
            ("none", HalfSpace::Either),
            ("above", HalfSpace::Above),
            ("below", HalfSpace::Below),
        ];
        const NOISES: &[(&str, RangeNoise)] =
            &[("student", RangeNoise::Student), ("gaussian", RangeNoise::Gaussian)];
        vec![
            ("rbpf.noise", Field::choice(&mut self.noise, NOISES)),
            ("rbpf.map", Field::choice(&mut self.map, MAPS)),
            ("rbpf.particles", Field::count(&mut self.particles, 1..=5000)),
            ("rbpf.half_space", Field::choice(&mut self.half_space, HALVES)),
            ("rbpf.spacing", Field::positive(&mut self.spacing_m)),
            ("rbpf.max_modes", Field::count(&mut self.max_modes, 8..=100_000)),
            ("rbpf.samples", Field::count(&mut self.samples, 8..=100_000)),
            ("rbpf.seed", Field::count(&mut self.seed, 0..=1_000_000_000)),
        ]
    }
}
