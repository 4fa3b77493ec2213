//! Hooks on system calls. They attach as the raw tracepoints `sys_enter` and `sys_exit`, so only their list is here.

use aeonix_format::HookKind;
use aeonix_format::arch::syscall_table::{SyscallKind, SyscallParameter};

use super::listing::Listing;
use crate::error::Result;

pub(super) fn list(listing: &mut Listing<'_>, kind: HookKind) -> Result {
    let syscalls = &listing.kernel.abi().syscalls;
    let mut calls: Vec<_> = syscalls.all().map(|(number, name)| (name, number)).collect();
    calls.sort_unstable();
    let result = kind.is_return().then_some("probe.result: int");
    let with_result = |values: Vec<String>| Ok(values.into_iter().chain(result.map(String::from)).collect());
    let general = ["syscall.number: int", "syscall.name: string", "args[0] to args[5]: int"];
    listing.add(kind.name().into(), |_| with_result(general.map(String::from).into()))?;
    for (name, number) in calls {
        let parameters = || syscalls.parameters(number.into()).into_iter().map(describe).collect();
        listing.add(format!("{}_{name}", kind.name()), |_| with_result(parameters()))?;
    }
    Ok(())
}

fn describe(parameter: SyscallParameter) -> String {
    match parameter.kind {
        SyscallKind::Word(ty) => format!("args.{}: {ty}", parameter.name),
        SyscallKind::String => format!("args.{}: string", parameter.name),
        SyscallKind::List => format!("args.{}: list", parameter.name),
    }
}
