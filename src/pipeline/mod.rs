//! The one way in to an estimator.
