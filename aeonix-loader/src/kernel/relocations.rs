//! Tells a program what it has to know about this kernel, or refuses it for what the kernel lacks.

use aeonix_bpf::Kernel;
use aeonix_format::memory::RELOCATION_SECTION;
use aeonix_format::{Manifest, ParameterContext, RelocationId, RelocationValue, Subject, WORD};
use aeonix_runtime::SourceLine;

use super::{Instance, put_word};
use crate::error::{Doing, Error, Result};
use crate::link::StandIns;

pub fn apply_relocations(
    instance: &Instance,
    manifest: &Manifest,
    kernel: &Kernel,
    stand_ins: &StandIns,
) -> Result {
    let relocations = &manifest.interface.relocations;
    if relocations.is_empty() {
        return Ok(());
    }
    let subjects: Vec<_> =
        relocations.iter().map(|relocation| stand_ins.translate(&relocation.subject)).collect();
    let values = kernel.relocation_values(&Vec::from_iter(&subjects))?;
    let section = instance.map(RELOCATION_SECTION)?;
    let mut words = section.read().doing("read the table of relocation values")?;
    for (position, (relocation, resolved)) in relocations.iter().zip(values).enumerate() {
        if resolved[RelocationValue::Exists as usize] == 0
            && !relocation.optional
            && !lacks_its_hook(&relocation.subject, kernel)?
        {
            let at = SourceLine::new(relocation.location, &manifest.files).to_string();
            return Err(Error::Lacking { at, subject: describe(&relocation.subject, kernel) });
        }
        let offsets = (RelocationValue::Exists.offset(RelocationId::new(position))..).step_by(WORD as usize);
        offsets.zip(resolved).try_for_each(|(offset, word)| put_word(&mut words, offset, word))?;
    }
    section.write(&words).doing("fill the table of relocation values")
}

/// The code that asks is then never attached, and attaching says why.
fn lacks_its_hook(subject: &Subject, kernel: &Kernel) -> Result<bool> {
    Ok(match subject {
        Subject::TracepointField { tracepoint, .. } => kernel.find_tracepoint(tracepoint)?.is_none(),
        // A kprobe can be attached to a function that BTF does not describe.
        Subject::Parameter { context, owner, .. } if *context != ParameterContext::Registers => {
            kernel.find_prototype(*context, owner)?.is_none()
        }
        _ => false,
    })
}

fn describe(subject: &Subject, kernel: &Kernel) -> String {
    let absent = |module: &Option<String>| module.clone().filter(|name| kernel.module(name).is_none());
    let in_module = |name: &str, module| format!("`kernel.{name}`, whose module `{module}` is not loaded");
    match subject {
        Subject::Field { root, .. } | Subject::Size(root)
            if let (Some(module), Ok(None)) = (absent(&root.module), kernel.size_of(root)) =>
        {
            in_module(&root.name, module)
        }
        Subject::Enumerator { module, name, .. } if let Some(module) = absent(module) => {
            in_module(name, module)
        }
        Subject::Field { root, path } => {
            let path: Vec<_> = path.iter().map(|member| member.name.as_str()).collect();
            format!(
                "the field `{}` of `kernel.{}`, or has it with another kind of type",
                path.join("."),
                root.name
            )
        }
        Subject::Size(root) => format!("the type `kernel.{}`", root.name),
        Subject::Enumerator { name, .. } => format!("the constant `kernel.{name}`"),
        Subject::TracepointField { tracepoint, name } => {
            format!("the field `{name}` of the tracepoint `{}`", tracepoint.name)
        }
        Subject::Parameter { owner, name, .. } => format!("the parameter `{name}` of `{owner}`"),
        Subject::Symbol(name) => format!("the symbol `{name}`"),
    }
}
