//! Scoring and plots.
