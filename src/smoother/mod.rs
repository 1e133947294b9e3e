//! Least squares over a stretch of flight.
