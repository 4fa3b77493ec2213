//! The parameters of functions and raw tracepoints.

use std::ops::Range;

use super::types::c_type;
use super::{Btf, CType, Entry, kind};
use crate::arch::Abi;
use crate::{ParameterContext, WORD};

/// The typedef that gives a raw tracepoint's types starts with this.
const RAW_TRACEPOINT: &str = "btf_trace_";

/// The functions that have a raw tracepoint's parameters, with their names, start with one of these.
const NAMING_FUNCTIONS: [&str; 3] = ["__traceiter_", "__probestub_", "__bpf_trace_"];

/// The most words that a trampoline or a raw tracepoint hands over.
const MOST_WORDS: usize = 12;

/// The most words of arguments that a kprobe reads.
const MOST_READ: usize = 64;

pub struct Prototype {
    pub parameters: Vec<Parameter>,
    pub result: CType,
    /// Whether the result takes two registers.
    pub has_second_result: bool,
}

pub struct Parameter {
    /// Empty if BTF has none.
    pub name: String,
    pub ty: CType,
    /// Which of the context's words it is in. A kprobe's are the argument registers, and then the stack's words. It
    /// is empty for one that is out of reach.
    pub words: Range<u8>,
}

impl Btf {
    /// The number of a function.
    pub fn function(&self, name: &str) -> Option<u32> {
        self.symbol(kind::FUNCTION, name)
    }

    pub fn function_names(&self) -> impl Iterator<Item = &str> {
        self.entries().filter(|entry| entry.kind == kind::FUNCTION).map(Entry::name)
    }

    pub fn raw_tracepoint_names(&self) -> impl Iterator<Item = &str> {
        self.entries()
            .filter(|entry| entry.kind == kind::TYPEDEF)
            .filter_map(|entry| entry.name().strip_prefix(RAW_TRACEPOINT))
    }

    /// What in a function's type keeps a trampoline off it, at least on older kernels, as a clause about the function.
    pub fn trampoline_obstacle(&self, abi: &Abi, name: &str) -> Option<&'static str> {
        let prototype = self.entry(self.function(name)?)?.target()?;
        let words = || prototype.items().map(|(_, ty, _)| words_of(self.entry(ty)));
        let is_struct = |ty: CType| matches!(ty, CType::Structure(_));
        if is_struct(c_type(prototype.target(), 0)) {
            Some("returns a struct")
        } else if prototype.items().any(|(_, ty, _)| ty == 0) {
            Some("takes a variable number of arguments")
        } else if words().any(|count| count > abi.struct_words_in_registers) {
            Some("takes a struct of more than 16 bytes")
        } else if words().sum::<usize>() > abi.registers.function_arguments.len() {
            Some("takes more arguments than this kernel's trampolines pass on")
        } else {
            prototype
                .items()
                .any(|(_, ty, _)| is_struct(c_type(self.entry(ty), 0)))
                .then_some("takes a struct or a union")
        }
    }

    pub(super) fn prototype_entry(&self, context: ParameterContext, name: &str) -> Option<Entry<'_>> {
        let of_function = |name: &str| self.entry(self.function(name)?)?.target();
        if context != ParameterContext::RawTracepoint {
            return of_function(name);
        }
        let unnamed = self.named(&format!("{RAW_TRACEPOINT}{name}")).next()?.target()?.target()?;
        NAMING_FUNCTIONS.iter().find_map(|prefix| of_function(&format!("{prefix}{name}"))).or(Some(unnamed))
    }

    pub fn prototype(&self, abi: &Abi, context: ParameterContext, name: &str) -> Option<Prototype> {
        let prototype = self.prototype_entry(context, name)?;
        let result_words = words_of(prototype.target());
        let is_in_memory = result_words > abi.struct_words_in_registers;
        let registers = if context == ParameterContext::Registers {
            abi.registers.function_arguments.len()
        } else {
            MOST_WORDS
        };
        let (mut next_register, mut next_on_stack) =
            (usize::from(is_in_memory && abi.copies_large_structs), registers);
        let parameters = prototype.parameters(context).map(|(name, ty)| {
            // A struct is never split. If it does not fit, only x86-64 leaves the last register to a later parameter.
            let (mut count, mut ty) = (words_of(self.entry(ty)), c_type(self.entry(ty), 0));
            if count > abi.struct_words_in_registers && !abi.copies_large_structs {
                (count, ty) = (1, CType::Pointer(ty.into()));
            }
            let is_in_registers =
                count <= abi.struct_words_in_registers && next_register + count <= registers;
            let next = if is_in_registers { &mut next_register } else { &mut next_on_stack };
            let start = std::mem::replace(next, *next + count);
            if !is_in_registers && !abi.copies_large_structs {
                next_register = registers;
            }
            let is_reached =
                is_in_registers || context == ParameterContext::Registers && start + count <= MOST_READ;
            let words = if is_reached { start as u8..(start + count) as u8 } else { 0..0 };
            Parameter { name: name.to_owned(), ty, words }
        });
        let result = c_type(prototype.target(), 0);
        Some(Prototype {
            parameters: parameters.collect(),
            result: match is_in_memory {
                true if abi.copies_large_structs => CType::Pointer(result.into()),
                true => CType::Void,
                false => result,
            },
            has_second_result: result_words == abi.struct_words_in_registers,
        })
    }
}

impl<'a> Entry<'a> {
    /// A prototype's names and types. A raw tracepoint's first parameter is the tracer's own, and a `...` has no type.
    pub(super) fn parameters(self, context: ParameterContext) -> impl Iterator<Item = (&'a str, u32)> {
        let items = self.items().skip((context == ParameterContext::RawTracepoint).into());
        items.filter(|(_, ty, _)| *ty != 0).map(|(name, ty, _)| (name, ty))
    }
}

fn words_of(ty: Option<Entry>) -> usize {
    let sized = ty
        .and_then(|ty| ty.resolved().0)
        .filter(|ty| matches!(ty.kind, kind::STRUCT | kind::UNION | kind::INTEGER));
    sized.map_or(1, |ty| ty.size().div_ceil(WORD) as usize)
}
