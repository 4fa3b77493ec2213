//! Links an object a second time, against the maps that aya has made, for programs that aya cannot load.

use std::os::fd::{AsFd, AsRawFd, OwnedFd};

use aeonix_format::memory::{CONSTANT_SECTION, settings};
use aya::Ebpf;
use aya_obj::generated::BPF_PSEUDO_MAP_VALUE;
use aya_obj::{Function, Object, ProgramSection};

use super::{map_descriptor, missing};
use crate::error::{Error, Result, from_aya};
use crate::sys::program::{self, Kind, LOAD_WIDE, Linked};

/// Room for the longest log. Only the part that the verifier writes takes memory.
const LOG_ROOM: usize = 64 << 20;

#[derive(Debug)]
pub struct Relinked {
    object: Object,
    btf: OwnedFd,
    /// The descriptor by which the code names its constants.
    constants: i32,
}

impl Relinked {
    /// The object's kernel fields have been relocated.
    pub fn new(object: &[u8], ebpf: &Ebpf) -> Result<Relinked> {
        let mut object = Object::parse(object).map_err(|error| from_aya("read its code", &error))?;
        let features = aya::features().btf().ok_or(Error::NoBtf)?;
        let btf =
            object.fixup_and_sanitize_btf(features).map_err(|error| from_aya("read its BTF", &error))?;
        let btf = program::load_btf(&btf.ok_or_else(|| Error::damaged("it has no BTF"))?.to_bytes());
        let btf = btf.map_err(|error| from_aya("load the program's BTF", &error))?;

        let definitions = std::mem::take(&mut object.maps);
        let maps = definitions
            .iter()
            .map(|(name, map)| Ok((name.as_str(), map_descriptor(ebpf, name)?.as_raw_fd(), map)));
        let code_sections = object.functions.keys().map(|&(section, _)| section).collect();
        (object.relocate_maps(maps.collect::<Result<Vec<_>>>()?.into_iter(), &code_sections))
            .and_then(|()| object.relocate_calls(&code_sections))
            .map_err(|error| from_aya("link its code", &error))?;
        Ok(Relinked { object, btf, constants: map_descriptor(ebpf, CONSTANT_SECTION)?.as_raw_fd() })
    }

    fn as_stand_in(&self, function: &Function) -> Function {
        let mut function = function.clone();
        for position in 1..function.instructions.len() {
            if let [load, offset] = &mut function.instructions[position - 1..=position]
                && (load.code, load.src_reg().into(), load.imm)
                    == (LOAD_WIDE, BPF_PSEUDO_MAP_VALUE, self.constants)
                && offset.imm == settings::STAND_IN as i32
            {
                offset.imm = settings::ONE as i32;
            }
        }
        function
    }

    /// Gives the program, or else the kernel's error with the verifier's log.
    pub fn load(
        &self,
        name: &str,
        kind: &Kind,
        is_stand_in: bool,
    ) -> Result<std::result::Result<OwnedFd, (std::io::Error, String)>> {
        let absent = || missing("program", name);
        let found = self.object.programs.get(name).ok_or_else(absent)?;
        let function = self.object.functions.get(&found.function_key()).ok_or_else(absent)?;
        let patched = is_stand_in.then(|| self.as_stand_in(function));
        let function = patched.as_ref().unwrap_or(function);
        let can_sleep = matches!(
            found.section,
            ProgramSection::UProbe { sleepable: true, .. }
                | ProgramSection::URetProbe { sleepable: true, .. }
        );
        let linked = Linked { function, btf: self.btf.as_fd(), can_sleep };
        let load = |log: &mut [u8]| program::load(linked, kind, log);
        Ok(load(&mut []).map_err(|error| {
            let mut log = vec![0; LOG_ROOM];
            _ = load(&mut log);
            (
                error,
                String::from_utf8_lossy(log.split(|&byte| byte == 0).next().unwrap_or_default()).into_owned(),
            )
        }))
    }
}
