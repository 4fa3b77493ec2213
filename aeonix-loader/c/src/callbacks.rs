//! Calls from a trace into C.

use std::ffi::{CString, c_char, c_int, c_void};
use std::os::unix::ffi::OsStrExt;
use std::ptr;

use aeonix_loader::{Event, Failure, Value};

use crate::context::{Context, lock};
use crate::errors::{Problem, guard, printable};
use crate::values::{Raw, Tree, name, record};

const LINE: c_int = 1;
const RECORD: c_int = 2;
const STATE: c_int = 3;
const LOSS: c_int = 4;
const WARNING: c_int = 5;

type OutputFunction = unsafe extern "C" fn(User, c_int, *const c_char, *const Raw);
type SpawnFunction = unsafe extern "C" fn(User, *const *const c_char) -> c_int;
type ExternFunction = unsafe extern "C" fn(User, *const Raw, usize, *mut Raw) -> c_int;

/// What a callback gets as its first argument.
#[derive(Clone, Copy)]
#[repr(transparent)]
struct User(*mut c_void);

// SAFETY: it is never followed here, and the header says on which thread it is handed back.
unsafe impl Send for User {}

#[derive(Clone, Copy)]
pub struct Output(OutputFunction, User);

impl Output {
    pub fn event(self, event: Event) {
        match event {
            Event::Line { text, values, .. } => self.send(LINE, &text, &Value::Tuple(values)),
            Event::Record(fields) => self.send(RECORD, "", &fields),
            Event::State { name, value, .. } => self.send(STATE, &name, &value),
            Event::Loss { kind, count, file, line, message, .. } => {
                let (kind, file) = (kind.name().into(), file.into());
                let fields = [("kind", kind), ("count", count.into()), ("file", file), ("line", line.into())];
                self.send(LOSS, &message, &record(fields));
            }
            Event::Notice(text) => self.warning(&text),
            other => unimplemented!("C has no form for {other:?}"),
        }
    }

    pub fn warning(self, text: &str) {
        self.send(WARNING, text, &Value::Option(None));
    }

    fn send(self, kind: c_int, text: &str, value: &Value) {
        let (text, tree) = (printable(text), Tree::new(value));
        // SAFETY: the function has the header's type, and both pointers last until it returns.
        unsafe { (self.0)(self.1, kind, text.as_ptr(), &tree.root) }
    }
}

fn succeeded(result: c_int) -> Result<(), Failure> {
    if result == 0 { Ok(()) } else { Err(format!("the callback returned {result}").into()) }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn aeonix_on_output(
    context: *const Context,
    function: Option<OutputFunction>,
    user: User,
) -> c_int {
    guard(|| {
        let function = function.ok_or_else(|| Problem::null("the callback"))?;
        // SAFETY: the header asks for a context.
        unsafe { lock(context) }?.output = Some(Output(function, user));
        Ok(())
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn aeonix_on_spawn(
    context: *const Context,
    function: Option<SpawnFunction>,
    user: User,
) -> c_int {
    guard(|| {
        let function = function.ok_or_else(|| Problem::null("the callback"))?;
        // SAFETY: the header asks for a context.
        unsafe { lock(context) }?.options.on_spawn(move |words| {
            let words =
                words.iter().map(|word| CString::new(word.as_bytes())).collect::<Result<Vec<_>, _>>()?;
            let pointers = Vec::from_iter(words.iter().map(|word| word.as_ptr()).chain([ptr::null()]));
            // SAFETY: the function has the header's type, and the words last until it returns.
            succeeded(unsafe { function(user, pointers.as_ptr()) })
        });
        Ok(())
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn aeonix_on_extern(
    context: *const Context,
    unit: *const c_char,
    function: Option<ExternFunction>,
    user: User,
) -> c_int {
    guard(|| {
        let function = function.ok_or_else(|| Problem::null("the callback"))?;
        // SAFETY: the header asks for a context and a string.
        let (mut context, unit) = unsafe { (lock(context)?, name(unit, "the unit's name")?) };
        context.options.on_extern(unit, move |arguments| {
            let (tree, mut result) = (Tree::new(&Value::Tuple(arguments.into())), Raw::default());
            // SAFETY: the function has the header's type. Its result may point to the arguments, which are still there.
            unsafe {
                succeeded(function(user, tree.root.items, arguments.len(), &mut result))?;
                result.copy().map_err(|problem| problem.message.into())
            }
        });
        Ok(())
    })
}
