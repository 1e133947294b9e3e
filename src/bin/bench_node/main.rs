//! Measures `slam_node` from outside, over DDS. `scripts/bench-node` builds and runs it.

mod latency;
mod memory;

use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use anyhow::{Result, ensure};
use clap::Parser;
use futures::{FutureExt, Stream, StreamExt};

const IMU_HZ: u32 = 400;
/// Scenario keys.
const WITH_IMU: [&str; 3] = ["imu.enabled=true", "imu.rate=400", "odometry.enabled=false"];

/// Measures slam_node's latency, its losses and its memory.
#[derive(Parser)]
#[command(name = "scripts/bench-node")]
struct Arguments {
    /// The length of each latency run; 0 skips them
    #[arg(long, default_value_t = 15.0)]
    seconds: f64,
    /// The simulated length of the memory run; 0 skips it
    #[arg(long, default_value_t = 8.0)]
    hours: f64,
    /// Be the node that only echoes
    #[arg(long, hide = true)]
    echo: bool,
}

fn main() -> Result<()> {
    let arguments = Arguments::parse_from(std::env::args().take_while(|it| it != "--ros-args"));
    let name = if arguments.echo { "echo_node" } else { "bench_node" };
    let mut node = r2r::Node::create(r2r::Context::create()?, name, "")?;
    if arguments.echo {
        return latency::echo(&mut node);
    }
    if arguments.seconds > 0.0 {
        latency::measure(&mut node, arguments.seconds)?;
    }
    if arguments.hours > 0.0 {
        memory::measure(&mut node, arguments.hours)?;
    }
    Ok(())
}

/// One of the programs that were built beside this one.
fn program(name: &str) -> Result<Command> {
    Ok(Command::new(std::env::current_exe()?.with_file_name(name)))
}

/// Writes a flight over the default field, and returns its parameter file.
fn simulate(folder: &Path, settings: &[String]) -> Result<PathBuf> {
    let mut command = program("ro_slam")?;
    command.arg("simulate").args(settings.iter().map(|setting| format!("--set={setting}")));
    let outcome = command.arg("--out").arg(folder).output()?;
    ensure!(outcome.status.success(), "{}", String::from_utf8_lossy(&outcome.stderr));
    Ok(folder.join("config.yaml"))
}

/// A node in a namespace of its own, ended when this is dropped.
struct Running(Child);

impl Running {
    fn start(
        mut command: Command,
        namespace: &str,
        file: Option<&Path>,
        set: &[&str],
    ) -> Result<Self> {
        command.args(["--ros-args", "-r", &format!("__ns:={namespace}")]);
        command.args(["-r", &format!("/diagnostics:={namespace}/diagnostics")]);
        command.args(file.into_iter().flat_map(|file| [Path::new("--params-file"), file]));
        command.args(set.iter().flat_map(|parameter| ["-p", parameter]));
        Ok(Self(command.stdout(Stdio::null()).stderr(Stdio::null()).spawn()?))
    }

    /// Of all its threads, since it started.
    fn processor_s(&self) -> Result<f64> {
        let mut total_ns = 0.0;
        for thread in std::fs::read_dir(format!("/proc/{}/task", self.0.id()))? {
            let figures = std::fs::read_to_string(thread?.path().join("schedstat"))?;
            total_ns += figures.split(' ').next().unwrap_or_default().parse::<f64>()?;
        }
        Ok(total_ns / 1e9)
    }

    fn has_ended(&mut self) -> bool {
        !matches!(self.0.try_wait(), Ok(None))
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        // SIGTERM, so that DDS removes its shared memory.
        let _ = Command::new("sh").args(["-c", &format!("kill {}", self.0.id())]).output();
        let _ = self.0.wait();
    }
}

fn ready<T>(stream: &mut (impl Stream<Item = T> + Unpin)) -> Option<T> {
    stream.next().now_or_never().flatten()
}
