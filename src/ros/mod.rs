//! The two nodes.
