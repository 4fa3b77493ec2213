//! Routines that segments call.
//!
//! A call adds no paths to its caller: they are global functions, which the verifier checks once each, or else
//! have no branch.

pub mod kernel_memory;
mod mappings;
pub mod maps;
pub(super) mod support;
pub mod task_frames;
pub mod unwind;
mod walk;

use std::collections::BTreeSet;

use aeonix_format::isa::{Alu, Atomic, Condition, Helper, R0, R1, R2, R3, R5, R6, R7, R10};
use aeonix_format::memory::INTERRUPT_FUNCTION;
use aeonix_format::unwind::Walk;
use aeonix_format::{Location, summary};

use self::kernel_memory::KernelRoutine;
use self::maps::MapRoutine;
use self::unwind::UnwindRoutine;
use super::codegen::builder::Builder;
use super::isa::assembler::Assembler;
use super::isa::idioms::MOST_TRIPS;
use super::isa::image::{MapId, Parameter, RoutineId, RoutineKind};

/// More than the verifier takes on a short routine with its callbacks.
const ROUTINE_STEPS: u64 = 500;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum RuntimeRoutine {
    /// `(summary, value)`: records the value, buckets apart.
    Record {
        atomic: bool,
    },
    Map(MapRoutine),
    Kernel(KernelRoutine),
    Unwind(UnwindRoutine),
    /// `() -> index`: claims a frame of this pool.
    ClaimFrame(MapId),
    /// `(whether on a kprobe) -> nonzero`, if an interrupt is being served.
    InInterrupt,
    /// `(whether in an interrupt) -> 1 or 0`: whether the hit is inside the scope that the trace has.
    InScope,
    /// `(id) -> bool`: its bit in the scope map.
    ScopeBit,
    /// `(dividend, divisor) -> quotient`, unsigned.
    Divide,
    /// Calls the helper. It is static, so that pointers can go in and out.
    Wrapper(Helper),
}

impl Builder {
    pub fn runtime_routine(&mut self, routine: RuntimeRoutine, location: Location) -> RoutineId {
        if let Some(&(known, _)) = self.runtime_routines.get(&routine) {
            return known;
        }
        let mut code = Assembler::new(location);
        let global = |parameters: &[Parameter]| RoutineKind::Global { parameters: parameters.into() };
        let (name, kind) = match routine {
            RuntimeRoutine::Record { atomic } => {
                self.record(&mut code, atomic);
                ("record", global(&[Parameter::Memory(summary::BUCKETS), Parameter::Scalar]))
            }
            RuntimeRoutine::Map(routine) => {
                let (name, parameters) = self.map_routine(&mut code, routine);
                (name, global(&parameters))
            }
            RuntimeRoutine::Kernel(routine) => {
                let (name, parameters) = self.kernel_routine(&mut code, routine);
                (name, global(&vec![Parameter::Scalar; parameters]))
            }
            RuntimeRoutine::Unwind(routine) => {
                self.unwind_routine(&mut code, routine);
                let count = if routine == UnwindRoutine::Step { 2 } else { 1 };
                ("unwind", global(&[Parameter::Memory(Walk::SIZE), Parameter::Scalar][..count]))
            }
            RuntimeRoutine::ClaimFrame(pool) => {
                self.claim_frame(&mut code, pool);
                ("claim_frame", global(&[]))
            }
            RuntimeRoutine::InInterrupt => {
                code.in_interrupt(&self.abi.preempt_count);
                (INTERRUPT_FUNCTION, global(&[Parameter::Scalar]))
            }
            RuntimeRoutine::InScope => {
                self.in_scope(&mut code);
                ("in_scope", global(&[Parameter::Scalar]))
            }
            RuntimeRoutine::ScopeBit => {
                self.scope_bit(&mut code);
                ("scope_bit", global(&[Parameter::Scalar]))
            }
            RuntimeRoutine::Divide => {
                code.copy(R0, R1);
                code.alu(R0, Alu::Divide, R2);
                code.exit();
                ("divide", global(&[Parameter::Scalar; 2]))
            }
            RuntimeRoutine::Wrapper(helper) => {
                code.helper(helper);
                code.exit();
                ("helper", RoutineKind::Static)
            }
        };
        let steps = match routine {
            // Its callback is long, and newer verifiers go through one several times.
            RuntimeRoutine::Unwind(UnwindRoutine::Walk) => 20 * ROUTINE_STEPS + code.steps(),
            RuntimeRoutine::Unwind(_) => ROUTINE_STEPS + code.steps(),
            RuntimeRoutine::Map(MapRoutine::Keys { maps, .. }) => {
                ROUTINE_STEPS * maps.iter().flatten().count() as u64
            }
            _ => ROUTINE_STEPS,
        };
        let id = match routine {
            // The loader finds this one by its name.
            RuntimeRoutine::InInterrupt => self.add_routine(name.into(), kind, code),
            _ => self.add_numbered(name, kind, code),
        };
        self.runtime_routines.insert(routine, (id, steps));
        id
    }

    /// The verifier's steps for those of a program's routines that are the library's.
    pub fn runtime_steps(&self, linked: &BTreeSet<RoutineId>) -> u64 {
        self.runtime_routines
            .values()
            .filter(|(routine, _)| linked.contains(routine))
            .map(|(_, steps)| steps)
            .sum()
    }

    pub fn add_numbered(&mut self, name: &str, kind: RoutineKind, code: Assembler) -> RoutineId {
        self.add_routine(format!("ax_{name}_{}", self.image.routines.len()), kind, code)
    }

    fn record(&mut self, code: &mut Assembler, atomic: bool) {
        let raise = atomic.then(|| self.raise_callback(code.location));
        let done = code.label();
        code.branch(R1, Condition::Equal, 0, done);
        let (figures, value) = if atomic { (R6, R7) } else { (R1, R2) };
        code.copy(figures, R1);
        code.copy(value, R2);
        for (offset, mask) in summary::EXTREMES {
            let unchanged = code.label();
            code.constant(R3, mask);
            code.alu(R3, Alu::Xor, value);
            code.load(R0, figures, offset as i16);
            code.branch(R0, Condition::AboveOrEqual, R3, unchanged);
            if let Some(raise) = raise {
                code.store(R10, -8, R3);
                code.point(R3, figures, offset as i32);
                code.store(R10, -16, R3);
                code.point(R3, R10, -16);
                code.repeat(MOST_TRIPS, raise);
            } else {
                code.store(figures, offset as i16, R3);
            }
            code.bind(unchanged);
        }
        let summed = code.label();
        if atomic {
            code.copy(R3, value);
            code.atomic(figures, summary::SUM as i16, Atomic::FetchAdd, R3);
            code.add_noting_wrap(R3, value);
        } else {
            code.load(R3, figures, summary::SUM as i16);
            code.add_noting_wrap(R3, value);
            code.store(figures, summary::SUM as i16, R5);
        }
        code.branch(R3, Condition::GreaterOrEqual, 0, summed);
        // The value's sign, as 1 or -1.
        code.alu(value, Alu::ShiftRightSigned, 63);
        code.alu(value, Alu::Add, value);
        code.alu(value, Alu::Add, 1);
        code.add_to(figures, summary::WRAPS as i16, value, atomic);
        code.bind(summed);
        code.count_value(figures, atomic);
        code.bind(done);
        code.exit_with(0);
    }

    /// One try at raising a word to a value, given their pair on the stack.
    fn raise_callback(&mut self, location: Location) -> RoutineId {
        let mut code = Assembler::new(location);
        let done = code.label();
        code.load(R1, R2, 0);
        code.load(R2, R2, 8);
        code.load(R0, R1, 0);
        code.branch(R0, Condition::AboveOrEqual, R2, done);
        code.atomic(R1, 0, Atomic::CompareExchange, R2);
        code.exit_with(0);
        code.bind(done);
        code.exit_with(1);
        self.add_numbered("raise", RoutineKind::Static, code)
    }
}
