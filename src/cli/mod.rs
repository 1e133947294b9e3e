//! The `ro_slam` program.

pub fn main() -> std::process::ExitCode {
    std::process::ExitCode::FAILURE
}
