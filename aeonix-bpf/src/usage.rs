//! Lets a command describe its own arguments, from which `cargo xtask dist` makes man pages and completions.
//! That keeps their generators out of the commands.

use std::env;
use std::io::{Write, stdout};
use std::process::ExitCode;

use clap::{Arg, ArgAction, Command};
use serde_json::{Value, json};

const FLAG: &str = "--describe-usage";

/// Prints the description and gives a status, if that is what the process was started for.
pub fn describe_if_asked(command: fn() -> Command) -> Option<ExitCode> {
    env::args_os().nth(1).filter(|first| first == FLAG)?;
    let mut command = command().disable_help_subcommand(true);
    command.build();
    Some(ExitCode::from(u8::from(writeln!(stdout(), "{}", describe(&command)).is_err())))
}

fn describe(command: &Command) -> Value {
    let is_own = |argument: &&Arg| !matches!(argument.get_id().as_str(), "help" | "version");
    let arguments = command.get_arguments().filter(is_own).filter(|argument| !argument.is_hide_set());
    let commands = command.get_subcommands().filter(|command| !command.is_hide_set());
    json!({
        "name": command.get_name(),
        "version": command.get_version(),
        "about": command.get_about().map(ToString::to_string),
        "after": command.get_after_help().map(ToString::to_string),
        "arguments": Value::from_iter(arguments.map(describe_argument)),
        "commands": Value::from_iter(commands.map(describe)),
    })
}

fn describe_argument(argument: &Arg) -> Value {
    let choices = argument.get_possible_values();
    let choices =
        choices.iter().map(|choice| json!([choice.get_name(), choice.get_help().map(ToString::to_string)]));
    let counts = argument.get_num_args().filter(|counts| counts.takes_values());
    json!({
        "id": argument.get_id().as_str(),
        "short": argument.get_short(),
        "long": argument.get_long(),
        "help": argument.get_long_help().or(argument.get_help()).map(ToString::to_string),
        "heading": argument.get_help_heading(),
        "required": argument.is_required_set(),
        "last": argument.is_last_set(),
        "repeats": matches!(argument.get_action(), ArgAction::Append),
        "counts": counts.map(|counts| [counts.min_values(), counts.max_values()]),
        "value": argument.get_value_names().and_then(<[_]>::first).map(|name| name.as_str()),
        "defaults": Value::from_iter(argument.get_default_values().iter().map(|value| value.to_string_lossy())),
        "choices": Value::from_iter(choices),
        "hint": format!("{:?}", argument.get_value_hint()),
    })
}
