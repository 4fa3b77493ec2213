//! Man pages and shell completions, from the description that a command gives of its own arguments.

use std::fs::{self, File};
use std::path::Path;
use std::process;

use anyhow::{Result, anyhow};
use clap::builder::PossibleValue;
use clap::{Arg, ArgAction, Command};
use clap_complete::Shell;
use serde_json::Value;

use crate::host;

/// Where each shell looks, under `share`.
const COMPLETIONS: [(Shell, &str, &str, &str); 3] = [
    (Shell::Bash, "bash-completion/completions", "", ""),
    (Shell::Zsh, "zsh/site-functions", "_", ""),
    (Shell::Fish, "fish/vendor_completions.d", "", ".fish"),
];

pub fn write(program: &Path, share: &Path) -> Result<()> {
    let description = host::read(process::Command::new(program).arg("--describe-usage"))?;
    // Clap keeps only text that lives for ever.
    let mut command = command(Box::leak(Box::new(serde_json::from_str(&description)?)))?;
    let name = command.get_name().to_owned();

    let pages = share.join("man/man1");
    fs::create_dir_all(&pages)?;
    clap_mangen::generate_to(command.clone(), &pages)?;
    for (shell, folder, before, after) in COMPLETIONS {
        fs::create_dir_all(share.join(folder))?;
        let mut file = File::create(share.join(folder).join(format!("{before}{name}{after}")))?;
        clap_complete::generate(shell, &mut command, &name, &mut file);
    }
    Ok(())
}

fn command(description: &'static Value) -> Result<Command> {
    let mut built =
        Command::new(description["name"].as_str().unwrap_or_default()).disable_help_subcommand(true);
    if let Some(version) = description["version"].as_str() {
        built = built.version(version);
    }
    if let Some(about) = description["about"].as_str() {
        built = built.about(about);
    }
    if let Some(after) = description["after"].as_str() {
        built = built.after_help(after);
    }
    let arguments: Vec<_> = list(&description["arguments"]).map(argument).collect::<Result<_>>()?;
    let commands: Vec<_> = list(&description["commands"]).map(command).collect::<Result<_>>()?;
    Ok(built.args(arguments).subcommands(commands))
}

fn argument(description: &'static Value) -> Result<Arg> {
    let text = |name: &str| description[name].as_str();
    let mut built = Arg::new(text("id").unwrap_or_default())
        .help(text("help").unwrap_or_default())
        .help_heading(text("heading"))
        .required(description["required"] == true)
        .last(description["last"] == true);
    if let Some(short) = text("short").and_then(|short| short.chars().next()) {
        built = built.short(short);
    }
    if let Some(long) = text("long") {
        built = built.long(long);
    }
    let count = |index: usize| description["counts"][index].as_u64().map(|count| count as usize);
    let (Some(least), Some(most)) = (count(0), count(1)) else { return Ok(built.action(ArgAction::SetTrue)) };
    built = built
        .action(if description["repeats"] == true { ArgAction::Append } else { ArgAction::Set })
        .num_args(least..=most)
        .value_name(text("value").unwrap_or("VALUE"))
        .default_values(list(&description["defaults"]).filter_map(Value::as_str))
        .value_hint(
            text("hint").unwrap_or_default().parse::<clap::ValueHint>().map_err(|error| anyhow!(error))?,
        );
    let choices: Vec<_> = list(&description["choices"]).map(choice).collect();
    Ok(if choices.is_empty() { built } else { built.value_parser(choices) })
}

fn choice(description: &'static Value) -> PossibleValue {
    let choice = PossibleValue::new(description[0].as_str().unwrap_or_default());
    description[1].as_str().into_iter().fold(choice, PossibleValue::help)
}

fn list(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}
