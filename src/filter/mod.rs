//! The Gaussian state and its models.
