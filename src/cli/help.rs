//! What `--help` says beside the flags.

use clap::Command;

/// The commands that fly only the simulator. The others are for real flights.
const SIMULATION: [&str; 5] = ["simulate", "compare", "fly", "survey", "fleet"];

/// Each command's, with what they do. The first of each is also in the program's own help.
const EXAMPLES: [(&str, &str, &str); 14] = [
    ("replay", "Map a recorded flight, then open result/report.html", "flight.mcap --out result"),
    (
        "replay",
        "With your anchors, and a result for Foxglove or Rerun",
        "flight --config site.yaml --out result --smooth --mcap",
    ),
    ("replay", "Name the columns of a table", "uwb.csv --out result --set input.ranges.to=who"),
    (
        "live",
        "Read a radio on a USB port, until Ctrl-C",
        "--set input.ranges.device=/dev/ttyACM0 --out today",
    ),
    ("merge", "Join the maps of two flights", "monday/smoothed tuesday/smoothed --out site"),
    ("simulate", "Make a log to try `replay` on", "--out flight"),
    (
        "simulate",
        "A longer flight with no anchors, as a bag",
        "--scenario no_anchors --set duration=300 --out flight.mcap",
    ),
    (
        "compare",
        "See what a setting does, over 5 flights",
        "--setting default --setting guards.verify=false --seeds 5",
    ),
    ("compare", "Run a built-in study, and keep its files", "accuracy --out accuracy"),
    (
        "compare",
        "Try several values on your own log",
        "--log flight --sweep range.sigma=0.1,0.2,0.4",
    ),
    ("fly", "Fly 20 random kits on their own estimates", "--flights 20"),
    ("survey", "Hold the planner against fixed routes on 3 sites", "--sites 3"),
    ("fleet", "Map one site with three vehicles", "--sites 1 --set vehicles=3"),
    ("fleet", "Merge the two halves of one flight", "--halves"),
];

/// clap lists all commands under one heading, so this lists them itself.
pub(super) fn with_examples(program: Command) -> Command {
    let list = |is_simulation: bool| -> String {
        let commands = program.get_subcommands();
        let chosen = commands.filter(|it| SIMULATION.contains(&it.get_name()) == is_simulation);
        let about = |it: &Command| it.get_about().map(ToString::to_string).unwrap_or_default();
        chosen.map(|it| format!("  {:9} {}\n", it.get_name(), about(it))).collect()
    };
    let template = format!(
        "{{about}}\n\n{{usage-heading}} {{usage}}\n\nFor real flights:\n{}\nSimulation studies:\n{}\n\
         Options:\n{{options}}\n\nExamples:\n{}\n\
         `ro_slam COMMAND --help` has each command's flags, and more examples.\n",
        list(false),
        list(true),
        ["simulate", "replay", "live"].map(|it| examples(it).take(1).collect::<String>()).concat(),
    );
    program.help_template(template).mut_subcommands(|command| {
        let all: String = examples(command.get_name()).collect();
        command.after_help(format!("Examples:\n{}", all.trim_end()))
    })
}

fn examples(command: &str) -> impl Iterator<Item = String> {
    let own = EXAMPLES.into_iter().filter(move |(name, ..)| *name == command);
    own.map(|(name, purpose, flags)| format!("  # {purpose}\n  ro_slam {name} {flags}\n"))
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;

    #[test]
    fn every_command_has_examples_that_parse_and_help_that_fits() {
        let mut program = with_examples(crate::cli::Arguments::command()).term_width(80);
        for (name, _, flags) in EXAMPLES {
            let words = ["ro_slam", name].into_iter().chain(flags.split(' '));
            program.try_get_matches_from_mut(words).unwrap();
        }
        let help = program.render_help().to_string();
        let (real, simulated) = help.split_once("Simulation studies:").unwrap();
        assert!(real.contains("\n  merge ") && simulated.contains("\n  fleet "), "{help}");
        assert!(help.lines().all(|line| line.len() <= 80), "{help}");
        for command in program.get_subcommands_mut().filter(|it| it.get_name() != "help") {
            let (help, name) = (command.render_help().to_string(), command.get_name());
            let mut own = examples(name).peekable();
            assert!(own.peek().is_some() && own.all(|it| help.contains(it.trim_end())), "{help}");
        }
    }
}
