//! Turns errors and panics into codes, and keeps each thread's latest.

use std::cell::RefCell;
use std::ffi::{CString, c_char, c_int};
use std::panic::{self, AssertUnwindSafe};

use aeonix_loader::Error;

const USAGE: c_int = 100;
const NO_KEY: c_int = 101;
const PANIC: c_int = 102;

pub type Result<T = ()> = std::result::Result<T, Problem>;

#[derive(Debug, Default)]
pub struct Problem {
    code: c_int,
    pub message: String,
}

impl Problem {
    pub fn usage(message: impl Into<String>) -> Problem {
        Problem { code: USAGE, message: message.into() }
    }

    pub fn null(what: &str) -> Problem {
        Problem::usage(format!("{what} is null"))
    }

    pub fn no_key(map: &str) -> Problem {
        Problem { code: NO_KEY, message: format!("the map `{map}` has no such key") }
    }
}

impl From<Error> for Problem {
    fn from(error: Error) -> Problem {
        let help = error.remedy().map(|remedy| format!("\n  help: {remedy}")).unwrap_or_default();
        Problem { code: error.code() as c_int, message: format!("{error}{help}") }
    }
}

thread_local! {
    static LATEST: RefCell<(c_int, CString)> = RefCell::default();
}

/// Runs the body of an exported function, so that no panic leaves it.
pub fn guard(body: impl FnOnce() -> Result) -> c_int {
    let outcome = panic::catch_unwind(AssertUnwindSafe(body)).unwrap_or_else(|panic| {
        let text = panic.downcast_ref::<String>().map(String::as_str);
        let text = text.or(panic.downcast_ref::<&str>().copied()).unwrap_or("no cause is known");
        Err(Problem { code: PANIC, message: format!("a bug in libaeonix; please report it: {text}") })
    });
    let Problem { code, message } = outcome.err().unwrap_or_default();
    // The thread's variables are gone already in a function that `atexit` calls.
    _ = LATEST.try_with(|latest| latest.replace((code, printable(&message))));
    code
}

/// Text that C sees whole.
pub fn printable(text: &str) -> CString {
    CString::new(text.replace('\0', "\\x00")).unwrap_or_default()
}

#[unsafe(no_mangle)]
extern "C" fn aeonix_last_error_code() -> c_int {
    LATEST.try_with(|latest| latest.borrow().0).unwrap_or(0)
}

#[unsafe(no_mangle)]
extern "C" fn aeonix_last_error_message() -> *const c_char {
    LATEST.try_with(|latest| latest.borrow().1.as_ptr()).unwrap_or(c"".as_ptr())
}

#[cfg(test)]
mod tests {
    use aeonix_loader::ErrorCode::*;

    use super::*;

    #[test]
    fn a_panic_becomes_an_error_until_the_next_call() {
        assert_eq!(guard(|| panic!("index {} is\0too large", LATEST.with_borrow(|latest| latest.0))), PANIC);
        assert_eq!(aeonix_last_error_code(), PANIC);
        let message = LATEST.with_borrow(|latest| latest.1.to_string_lossy().into_owned());
        assert!(message.ends_with("index 0 is\\x00too large"), "{message}");
        assert_eq!(guard(|| Ok(())), 0);
        assert!(LATEST.with_borrow(|latest| latest.0 == 0 && latest.1.is_empty()));
    }

    /// Add to the end of this list, and never change it otherwise.
    #[test]
    fn codes_are_stable_and_the_same_in_the_header() {
        let in_order = [
            Compile,
            NotAnObject,
            NewerObject,
            DamagedObject,
            Permission,
            NoBtf,
            MissingHook,
            Refused,
            Unsafe,
            Command,
            Process,
            Output,
            System,
            Internal,
            Config,
            Unavailable,
            Lacking,
            User,
            Description,
            Unanswered,
            Extern,
            UnknownState,
            Type,
            Access,
            MapFull,
            Memory,
        ];
        assert!(in_order.iter().map(|&code| code as usize).eq(1..=in_order.len()));

        let shared = in_order.map(|code| (format!("{code:?}").to_uppercase(), code as c_int));
        let own =
            [("USAGE", USAGE), ("NOKEY", NO_KEY), ("PANIC", PANIC)].map(|(name, code)| (name.into(), code));
        let declared = include_str!("../include/aeonix.h").lines().filter_map(|line| {
            let (name, rest) = line.trim().strip_prefix("AEONIX_ERROR_")?.split_once(" = ")?;
            Some((name.replace('_', ""), rest.split_once(',')?.0.parse().ok()?))
        });
        assert_eq!(Vec::from_iter(declared), [&shared[..], &own].concat());
    }
}
