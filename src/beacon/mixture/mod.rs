//! The Gaussian mixtures of Fabresse et al.
