//! Logs, bags and map files.
