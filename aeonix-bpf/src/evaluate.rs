//! Runs a part of a program while it is being compiled.

use aeonix_format::{AttachPolicy, RequestId, StateId, Trigger};
use aeonix_runtime::RuntimeError;

use crate::hir::limits::COMPILE_TIME_STEPS;
use crate::hir::types::Type;
use crate::hir::{
    Block, Content, Expression, ExpressionKind, Plan, Program, Root, State, StateEntry, Unit, UnitId,
};
use crate::interp::{self, Event, Host, Interpreter, Memory};
use crate::lower;

/// Why a value is left to the trace. Each finishes the sentence "It is computed when the trace runs, since ...".
#[derive(Debug, thiserror::Error)]
pub enum Unfit {
    #[error("it depends on a config, a state or the system, or has an effect")]
    Effects,
    #[error("it needs `{0}`, which is not a constant above it")]
    Ahead(String),
    #[error("the compiler's budget of {COMPILE_TIME_STEPS} steps is used up")]
    Budget,
    #[error("it faults, or cuts a string, on line {0}")]
    Loss(u32),
    #[error("{0}")]
    TooLarge(String),
    #[error("it has an error")]
    Broken,
}

/// The result of the program's first unit, as a literal. The program observes and changes nothing.
pub fn evaluate(mut program: Program, steps_left: &mut u64) -> Result<Expression, Unfit> {
    let (ty, location) = (program.units[0].result.clone(), program.units[0].location);
    let state = store_result(&mut program);
    let (module, decoder) =
        lower::lower_for_result(&program, state).map_err(|refusal| Unfit::TooLarge(refusal.message))?;
    let mut interpreter = Interpreter::new(&module).expect("lowering gives a valid module");
    interpreter.steps_left = *steps_left;
    let outcome = interpreter.run(&module.entries[0], &mut Event::default(), &mut NoHost);
    *steps_left = interpreter.steps_left;
    let mut losses = module.interface.losses.iter().zip(&interpreter.memory.losses);
    match (outcome, losses.find(|(_, loss)| loss.count > 0)) {
        (Err(interp::Error::OutOfSteps), _) => Err(Unfit::Budget),
        (Err(_), _) => Err(Unfit::Effects),
        (_, Some((site, _))) => Err(Unfit::Loss(site.location.line)),
        (Ok(_), None) => Ok(decoder.decode(interpreter.memory.entries(state)[0].1, &ty, location)),
    }
}

/// Adds a state, and a `main` that stores the result in it.
fn store_result(program: &mut Program) -> StateId {
    let Unit { result: ty, location, .. } = &program.units[0];
    let (ty, location, state) = (ty.clone(), *location, StateId::new(program.states.len()));
    let node =
        |kind, ty: &Type| Box::new(Expression { kind, ty: ty.clone(), location, span: Default::default() });
    let target = node(ExpressionKind::State(StateEntry { state, key: None }), &ty);
    let value = node(ExpressionKind::Call(UnitId::new(0), Vec::new()), &ty);
    let statements = vec![*node(ExpressionKind::Assign { target, operator: None, value }, &Type::Nothing)];
    let (name, content) = (String::from("result"), Content::Value(ty));
    let root = Root {
        architecture: program.architecture,
        trigger: Trigger::Main,
        syscalls: None,
        name: name.clone(),
        policy: AttachPolicy::Required,
        unit: UnitId::new(program.units.len()),
        budget: COMPILE_TIME_STEPS,
        is_unscoped: false,
    };
    program.plans.push(Plan { attach: Vec::new(), roots: vec![root] });
    program
        .units
        .push(Unit { body: Block { statements, value: None }, ..Unit::empty(name.clone(), location) });
    program.states.push(State {
        is_duration: false,
        presentation: Default::default(),
        name,
        location,
        exposed: false,
        is_reg: true,
        keys: None,
        content,
        initial: None,
    });
    state
}

struct NoHost;

impl Host for NoHost {
    fn record(&mut self, _: &[u8], _: &mut Memory) -> Result<(), RuntimeError> {
        Err(RuntimeError::Mismatch("a record"))
    }

    fn request(&mut self, _: RequestId, _: &mut [u8], _: &mut Memory) -> Result<(), RuntimeError> {
        Err(RuntimeError::Mismatch("a request"))
    }
}
