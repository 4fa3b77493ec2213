//! Compiles one entry, cutting it more finely until it is within the kernel's limits.

use std::collections::BTreeSet;

use aeonix_format::memory::LARGEST_FRAME;
use aeonix_format::{Build, Location, MapKind, Probe, Traits, Trigger, WORD};

use super::builder::Builder;
use super::emit::{Setting, reads_any_memory};
use super::placement::{Frame, Placed, Placer};
use super::program::ProgramWriter;
use crate::bpf::isa::assembler::LONGEST_ROUTINE;
use crate::bpf::isa::image::{MapId, Reference, RoutineId};
use crate::bpf::limits::{Limit, MOST_OBJECT_ROUTINES, MOST_STEPS, SparePrograms, has_tail_calls};
use crate::bpf::routines::task_frames::{FRAME_START, joins_pool};
use crate::bpf::segment::{PATH_LIMITS, Segmenter, Slots, adapt_entry, split_at_dispatches};
use crate::bpf::storage::StoragePlan;
use crate::ir::{Entry, Function, Intrinsic, Module, Operation};
use crate::refusal::Refusal;

/// A program is cut more finely than it has to be if that brings its estimate below this, so that it loads fast.
const COMFORTABLE_STEPS: u64 = 250_000;

/// The kernel's limits for one program.
const MOST_ROUTINES: usize = 256;
const MOST_MAPS: usize = 64;
/// Of tail calls whose slot is constant.
const MOST_TAIL_CALL_SITES: usize = 1024;

pub struct EntryCompiler<'a> {
    module: &'a Module,
    storage: &'a StoragePlan,
    build: Build,
    pub builder: Builder,
    /// Each probe has a frame of its own, since one can interrupt another. This is where the next may start.
    hook_frames_end: u32,
    spare_programs: SparePrograms,
}

/// One entry's programs, before they are cut into segments.
struct Programs<'a> {
    entry: &'a Entry,
    probe: Option<&'a Probe>,
    location: Location,
    names: Vec<String>,
    segmenters: Vec<Segmenter>,
    array: Option<MapId>,
    run_counter: Option<MapId>,
}

enum Attempt {
    Fits {
        steps: Vec<u64>,
        traits: Traits,
    },
    /// The numbers of the programs that are past a limit.
    TooCostly(Vec<usize>),
}

impl<'a> EntryCompiler<'a> {
    pub fn new(
        module: &'a Module,
        storage: &'a StoragePlan,
        build: Build,
        spare_programs: SparePrograms,
    ) -> Self {
        EntryCompiler {
            module,
            storage,
            build,
            builder: Builder::new(module, storage),
            hook_frames_end: 0,
            spare_programs,
        }
    }

    pub fn compile(&mut self, entry: &Entry) -> Result<(), Refusal> {
        let mut slots = Slots::new(self.module);
        let programs = self.programs(entry, &mut slots);
        let candidates: Vec<_> = programs.segmenters.iter().map(path_limits_to_try).collect();
        let mut limits: Vec<&[u64]> = candidates.iter().map(Vec::as_slice).collect();
        let first_routine = self.builder.image.routines.len();
        let (steps, traits) = loop {
            match self.attempt(&programs, &limits, &mut slots)? {
                Attempt::Fits { steps, traits } => break (steps, traits),
                Attempt::TooCostly(costly) => {
                    self.builder.discard_routines(first_routine);
                    costly.into_iter().for_each(|number| limits[number] = &limits[number][1..]);
                }
            }
        };
        let image = &mut self.builder.image;
        if image.routines.len() > MOST_OBJECT_ROUTINES {
            return Err(Limit::Routines.passed_at(programs.location));
        }
        image.entries.push(aeonix_format::Entry {
            trigger: entry.trigger.clone(),
            location: programs.location,
            programs: programs.names,
            steps,
            program_array: programs.array.map(|array| image.maps[array.index()].name.clone()),
            missed: entry.missed,
            policy: entry.policy.clone(),
            targets: entry.targets,
            traits,
        });
        Ok(())
    }

    fn programs<'e>(&mut self, entry: &'e Entry, slots: &mut Slots) -> Programs<'e> {
        let probe = if let Trigger::Probe(probe) = &entry.trigger { Some(probe) } else { None };
        let function = &self.module.functions[entry.function.index()];
        let root = adapt_entry(function, probe.is_none().then_some(slots.header));
        let position = self.builder.image.entries.len();
        let roots = if has_tail_calls(entry, self.build) {
            split_at_dispatches(
                self.module,
                root,
                slots,
                self.spare_programs.for_entry(self.module, position),
            )
        } else {
            vec![root]
        };
        self.spare_programs.take(self.module, position, roots.len() - 1);

        let stem =
            format!("ax{}_{}", self.builder.image.entries.len(), crate::bpf::identifier(&function.name));
        let names = (0..roots.len())
            .map(|number| if number == 0 { stem.clone() } else { format!("{stem}_{number}") });
        let array_name = format!("ax_dispatch_{}", self.builder.image.entries.len());
        Programs {
            entry,
            probe,
            location: function.location,
            names: names.collect(),
            array: (roots.len() > 1)
                .then(|| self.builder.add_array(&array_name, MapKind::ProgramArray, 4, roots.len() as u32)),
            run_counter: matches!(probe, Some(Probe::Sampler(sampler)) if !sampler.is_clock()).then(|| {
                self.builder.add_array(&format!("ax_runs_{position}"), MapKind::PerCpuArray, WORD, 1)
            }),
            segmenters: roots
                .into_iter()
                .map(|root| Segmenter::new(self.module, self.storage, root, probe.is_some(), slots))
                .collect(),
        }
    }

    /// Writes the programs, each under the first of its path limits.
    fn attempt(
        &mut self,
        programs: &Programs,
        limits: &[&[u64]],
        slots: &mut Slots,
    ) -> Result<Attempt, Refusal> {
        let mut cut = Vec::new();
        for (segmenter, limits) in std::iter::zip(&programs.segmenters, limits) {
            let limit = limits.first().ok_or_else(|| Limit::Instructions.passed_at(programs.location))?;
            cut.push(segmenter.cut(*limit, slots));
        }

        let placer = Placer::new(self.module, self.storage, slots, cut.iter().flatten());
        let placed: Vec<Vec<Placed>> =
            cut.iter().map(|segments| placer.place_all(segments, programs.probe.is_some())).collect();
        let frame = Frame::new(slots, std::iter::zip(cut.iter().flatten(), placed.iter().flatten()));
        if frame.size() > LARGEST_FRAME {
            return Err(Limit::WorkingMemory.passed_at(programs.location));
        }

        let is_pooled = programs.array.is_none() && joins_pool(self.hook_frames_end, frame.size());
        let (frames, frame_start) = match programs.probe {
            Some(probe) if probe.is_in_user_code() || is_pooled => (self.builder.task_frames(), FRAME_START),
            Some(_) => (self.builder.hook_frames, self.hook_frames_end),
            None => (self.builder.run_frame, 0),
        };
        self.builder.extend_frames(frames, frame_start + frame.size());
        let mut instructions = cut.iter().flatten().flat_map(Function::instructions);
        let can_sleep = programs.probe.is_some_and(Probe::is_in_user_code)
            && instructions.any(|each| reads_any_memory(&each.operation));
        let setting = Setting {
            storage: self.storage,
            probe: programs.probe,
            can_sleep,
            frame: &frame,
            frames,
            frame_start,
        };
        let (mut steps, mut costly) = (Vec::new(), Vec::new());
        for (number, (segments, placed)) in std::iter::zip(&cut, &placed).enumerate() {
            let mut writer = ProgramWriter {
                builder: &mut self.builder,
                setting: &setting,
                program_array: programs.array,
                run_counter: programs.run_counter,
                entry: programs.entry,
            };
            let mut cost = writer.write(programs.names[number].clone(), number, &segments[0], placed);
            let (routines, maps) = self.linked_with_last_program();
            cost.steps = cost.steps.saturating_add(self.builder.runtime_steps(&routines));
            if maps > MOST_MAPS {
                return Err(Limit::Maps.passed_at(programs.location));
            }
            // Cutting more finely only adds instructions.
            if cost.length > MOST_STEPS {
                return Err(Limit::Instructions.passed_at(programs.location));
            }
            if cost.steps > MOST_STEPS
                || cost.longest_routine > LONGEST_ROUTINE
                || cost.tail_calls > MOST_TAIL_CALL_SITES
                || routines.len() > MOST_ROUTINES
            {
                costly.push(number);
            }
            steps.push(cost.steps);
        }
        if !costly.is_empty() {
            return Ok(Attempt::TooCostly(costly));
        }
        if frames == self.builder.hook_frames {
            self.hook_frames_end += frame.size();
        }
        let operations = || cut.iter().flatten().flat_map(Function::instructions).map(|each| &each.operation);
        let mut traits = programs.entry.traits.clone();
        traits.run_counter =
            programs.run_counter.map(|map| self.builder.image.maps[map.index()].name.clone());
        traits.emits =
            operations().any(|each| matches!(each, Operation::Emit { .. } | Operation::EmitBuffer { .. }));
        traits.reads_context = operations()
            .any(|each| matches!(each, Operation::Intrinsic(Intrinsic::Argument(_) | Intrinsic::Context)));
        traits.reads_registers =
            operations().any(|each| matches!(each, Operation::Intrinsic(Intrinsic::Register(_))));
        Ok(Attempt::Fits { steps, traits })
    }

    /// The routines that the program written last brings into the kernel, and how many maps.
    fn linked_with_last_program(&self) -> (BTreeSet<RoutineId>, usize) {
        let all = &self.builder.image.routines;
        let mut pending = vec![RoutineId::new(all.len() - 1)];
        let (mut routines, mut maps, mut sections) = (BTreeSet::new(), BTreeSet::new(), BTreeSet::new());
        while let Some(routine) = pending.pop() {
            if !routines.insert(routine) {
                continue;
            }
            for (_, reference) in &all[routine.index()].references {
                match reference {
                    Reference::Call(callee) | Reference::Callback(callee) => pending.push(*callee),
                    Reference::Map(map) => drop(maps.insert(*map)),
                    Reference::Section(section) => drop(sections.insert(*section as u8)),
                    Reference::FieldOffset(_) => {}
                }
            }
        }
        (routines, maps.len() + sections.len())
    }
}

/// From the loosest limit that is comfortable, or else from the one that costs least, without those that would
/// cut just like the one before. None if none comes close.
fn path_limits_to_try(segmenter: &Segmenter) -> Vec<u64> {
    let mut estimates: Vec<_> = PATH_LIMITS.iter().map(|&limit| (segmenter.estimate(limit), limit)).collect();
    estimates.dedup_by_key(|&mut (steps, _)| steps);
    let cheapest = estimates.iter().map(|&(steps, _)| steps).min().unwrap_or(0);
    let enough = cheapest.clamp(COMFORTABLE_STEPS, 3 * MOST_STEPS);
    estimates.into_iter().skip_while(|&(steps, _)| steps > enough).map(|(_, limit)| limit).collect()
}
