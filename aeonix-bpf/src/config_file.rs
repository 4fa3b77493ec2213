//! Reads the values of configs from a TOML file, as the texts that `--set` would give.

use std::io::Read;
use std::path::Path;

use aeonix_format::Config;
use toml::{Table, Value};

use crate::config::ConfigError;

/// It keeps a device that never ends from taking all memory.
const LARGEST: u64 = 16 << 20;

type Settings = Vec<(String, Vec<u8>)>;

pub fn read(path: &Path, configs: &[Config]) -> Result<Settings, ConfigError> {
    let flaw = |cause: &dyn std::fmt::Display| ConfigError::File {
        path: path.into(),
        reason: cause.to_string().trim_end().into(),
    };
    let mut bytes = Vec::new();
    std::fs::File::open(path)
        .and_then(|file| file.take(LARGEST).read_to_end(&mut bytes))
        .map_err(|error| flaw(&error))?;
    let text = aeonix_grammar::decode(&bytes).map_err(|undecodable| flaw(&undecodable.error.message))?;
    let mut settings = Settings::new();
    add("", text.parse().map_err(|error| flaw(&error))?, configs, &mut settings);
    Ok(settings)
}

/// A table is a config's record, or else holds the configs of a module.
fn add(prefix: &str, table: Table, configs: &[Config], settings: &mut Settings) {
    for (key, value) in table {
        let name = format!("{prefix}{key}");
        match value {
            Value::Table(inner) if !inner.is_empty() && configs.iter().all(|config| config.name != name) => {
                add(&format!("{name}."), inner, configs, settings)
            }
            Value::String(text) => settings.push((name, text.into())),
            Value::Datetime(time) => settings.push((name, time.to_string().into())),
            other => settings.push((name, literal(&other).into())),
        }
    }
}

fn literal(value: &Value) -> String {
    let list = |items: Vec<String>| items.join(", ");
    match value {
        Value::String(text) => format!("\"{}\"", text.escape_default()),
        Value::Integer(number) => number.to_string(),
        Value::Float(number) => format!("{number:?}"),
        Value::Boolean(truth) => truth.to_string(),
        Value::Datetime(time) => format!("\"{time}\""),
        Value::Array(items) => format!("[{}]", list(items.iter().map(literal).collect())),
        Value::Table(fields) => {
            format!(
                "({})",
                list(fields.iter().map(|(name, field)| format!("{name}: {}", literal(field))).collect())
            )
        }
    }
}
