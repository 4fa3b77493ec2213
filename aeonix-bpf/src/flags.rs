//! The flags of both commands that run a program: `aeonix-load` and `aeonix-bpf run`.

use std::ffi::OsString;
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use aeonix_format::Interface;
use aeonix_runtime::{CsvSink, FoldedSink, JsonSink, Sink, Style, TextSink};
use clap::builder::{OsStringValueParser, TypedValueParser};
use clap::{Args, ValueEnum};

use crate::config::ConfigError;
use crate::script::output::{Manner, ScriptSink, WithoutDirectives};

#[derive(Debug, Args)]
pub struct RunFlags {
    /// Give a `config` another value; may be repeated
    #[arg(long = "set", value_name = "NAME=VALUE", value_parser = OsStringValueParser::new().try_map(split))]
    pub configs: Vec<(String, Vec<u8>)>,

    /// Take the values of configs from a TOML file; --set comes after it
    #[arg(long = "config", value_name = "FILE")]
    pub config_files: Vec<PathBuf>,

    /// How to print the output
    #[arg(long, value_name = "FORMAT", default_value = "text")]
    pub format: OutputFormat,

    /// Allow `send_signal` and `shell`; let `spawn` start a program whose name is computed at run time, and a `uretprobe` replace a return address
    #[arg(long = "unsafe")]
    pub allow_unsafe: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum OutputFormat {
    Text,
    Json,
    Csv,
    Folded,
}

impl RunFlags {
    /// Each config's name and value, in the order in which they are to be set.
    pub fn settings(&self, interface: &Interface) -> Result<Vec<(String, Vec<u8>)>, ConfigError> {
        let files = self.config_files.iter().map(|path| crate::config_file::read(path, &interface.configs));
        Ok([files.collect::<Result<Vec<_>, _>>()?.concat(), self.configs.clone()].concat())
    }
}

impl OutputFormat {
    /// With `script`, text and JSON are bpftrace's.
    pub fn sink<'a>(
        self,
        output: impl Write + 'a,
        reports: impl Write + 'a,
        name: &'static str,
        interface: &Interface,
        style: Style,
        script: Option<Manner>,
    ) -> Box<dyn Sink + 'a> {
        let sink: Box<dyn Sink + 'a> = match (self, script) {
            (OutputFormat::Text | OutputFormat::Json, Some(manner)) => {
                let manner =
                    Manner { is_json: self == OutputFormat::Json, is_terminal: style.is_terminal, ..manner };
                return Box::new(ScriptSink::new(output, reports, manner));
            }
            (OutputFormat::Text, _) => Box::new(TextSink::new(output, reports, name).with_style(style)),
            (OutputFormat::Json, _) => Box::new(JsonSink::new(output, reports, name)),
            (OutputFormat::Csv, _) => Box::new(CsvSink::new(output, reports, name, interface)),
            (OutputFormat::Folded, _) => Box::new(FoldedSink::new(output, reports, name, interface)),
        };
        if script.is_some() { Box::new(WithoutDirectives::new(sink)) } else { sink }
    }
}

pub fn split(setting: OsString) -> Result<(String, Vec<u8>), &'static str> {
    let setting = setting.as_bytes();
    let equals = setting.iter().position(|&byte| byte == b'=').ok_or("write it as NAME=VALUE")?;
    Ok((String::from_utf8_lossy(&setting[..equals]).into_owned(), setting[equals + 1..].to_vec()))
}
