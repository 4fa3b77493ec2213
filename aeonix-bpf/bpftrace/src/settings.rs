//! The `config` block and the `BPFTRACE_` variables.

use aeonix_format::TEXT_LIMIT;

use crate::syntax::ast::Setting;
use crate::types::StackMode;
use crate::{Invocation, Problem, Result};

/// They tune how bpftrace itself works, and change no result.
const WITHOUT_EFFECT: [&str; 9] = [
    "cache_user_symbols",
    "lazy_symbolication",
    "log_size",
    "max_bpf_progs",
    "max_probes",
    "max_type_res_iterations",
    "on_stack_limit",
    "perf_rb_pages",
    "symbol_source",
];

const LICENCES: [&str; 6] =
    ["GPL", "GPL v2", "GPL and additional rights", "Dual BSD/GPL", "Dual MIT/GPL", "Dual MPL/GPL"];

pub const DEFAULT_STRING_LENGTH: u32 = 1024;
pub const DEFAULT_TRAILER: &str = "..";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Missing {
    Error,
    Warn,
    Ignore,
}

#[derive(Debug)]
pub struct Settings {
    pub max_strlen: u32,
    pub max_map_keys: Option<u32>,
    pub max_cat_bytes: u32,
    pub missing_probes: Missing,
    pub print_maps_on_exit: bool,
    pub show_debug_info: bool,
    pub stack_mode: StackMode,
    pub str_trunc_trailer: String,
    /// The map that `tseries` takes the time from, in place of the clock.
    pub dummy_ts_map: Option<String>,
}

impl Settings {
    /// The environment overrides the script.
    pub fn new(block: &[Setting], invocation: &Invocation) -> Result<Settings> {
        let mut settings = Settings {
            max_strlen: DEFAULT_STRING_LENGTH,
            max_map_keys: None,
            max_cat_bytes: 10_240,
            missing_probes: Missing::Error,
            print_maps_on_exit: true,
            show_debug_info: false,
            stack_mode: StackMode::Bpftrace,
            str_trunc_trailer: DEFAULT_TRAILER.into(),
            dummy_ts_map: None,
        };
        for Setting { name, value, span } in block {
            let outcome = settings.set(name, value).unwrap_or(Err("not a known configuration option"));
            outcome.map_err(|flaw| Problem::new(*span, format!("{name}: {flaw}")))?;
        }
        for (name, value) in &invocation.environment {
            let outcome = settings.set(name, value).unwrap_or(Ok(()));
            outcome.map_err(|flaw| Problem::outside(format!("{name}: {flaw}")))?;
        }
        Ok(settings)
    }

    /// Gives nothing for an unknown name.
    fn set(&mut self, name: &str, value: &str) -> Option<std::result::Result<(), &'static str>> {
        let name = name.to_ascii_lowercase();
        let number = crate::syntax::integer(value).and_then(|number| u32::try_from(number).ok());
        let number = number.filter(|&number| number > 0).ok_or("it takes a number from 1 up, in 32 bits");
        let truth = truth(value).ok_or("it takes `true` or `false`");
        Some(match name.strip_prefix("bpftrace_").unwrap_or(&name) {
            "max_strlen" | "strlen" => number.map(|length| self.max_strlen = length),
            "max_map_keys" | "map_keys_max" => number.map(|keys| self.max_map_keys = Some(keys)),
            "max_cat_bytes" | "cat_bytes_max" => number.map(|bytes| self.max_cat_bytes = bytes),
            "print_maps_on_exit" => truth.map(|truth| self.print_maps_on_exit = truth),
            "show_debug_info" => truth.map(|truth| self.show_debug_info = truth),
            "cpp_demangle" => {
                truth.and_then(|truth| truth.then_some(()).ok_or("turning it off is not supported"))
            }
            "stack_mode" => {
                let mode = StackMode::named(value).ok_or("it takes `bpftrace`, `perf`, `raw` or `build_id`");
                mode.map(|mode| self.stack_mode = mode)
            }
            "missing_probes" => {
                let all = [("error", Missing::Error), ("warn", Missing::Warn), ("ignore", Missing::Ignore)];
                let found = all.into_iter().find(|(name, _)| name.eq_ignore_ascii_case(value));
                found
                    .map(|(_, missing)| self.missing_probes = missing)
                    .ok_or("it takes `error`, `warn` or `ignore`")
            }
            // The kernel gives its helpers to programs under these, which all are alike to it.
            "license" => LICENCES
                .contains(&value)
                .then_some(())
                .ok_or("the kernel takes only the GPL, alone or with BSD, MIT or MPL"),
            "str_trunc_trailer" => {
                self.str_trunc_trailer = value.into();
                Ok(())
            }
            "dummy_ts_map" => {
                self.dummy_ts_map = Some(value.into());
                Ok(())
            }
            other if WITHOUT_EFFECT.contains(&other) || other.starts_with("unstable_") => Ok(()),
            _ => return None,
        })
    }

    /// `None` if it is past Aeonix's own limit, which then cuts a string and reports that.
    pub fn string_limit(&self) -> Option<u32> {
        Some(self.max_strlen).filter(|&length| length <= TEXT_LIMIT)
    }
}

pub fn truth(text: &str) -> Option<bool> {
    match text.to_ascii_lowercase().as_str() {
        "1" | "true" | "on" | "yes" => Some(true),
        "0" | "false" | "off" | "no" => Some(false),
        _ => None,
    }
}
