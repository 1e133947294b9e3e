//! The estimators, behind one trait.

mod estimator;

pub(crate) use estimator::*;
