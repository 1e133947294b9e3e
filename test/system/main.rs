//! Tests of the `ro_slam` program as a user runs it.

mod captures;
mod merge;
mod recordings;
mod replay;
mod simulation;
