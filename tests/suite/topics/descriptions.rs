//! What the compiler makes of a real kernel's BTF and tracepoint formats.

use aeonix_bpf::Source;
use aeonix_format::btf::{CType, Stored};
use aeonix_format::{AttachPolicy, KernelTypeName, Manifest, Member, Probe, Subject, Trigger};

use crate::context::Tools;
use crate::settings::settings;

tests! {
    Described: types_and_formats_agree_on_every_field, one_reader_of_a_record_takes_the_others_along,
        a_wildcard_is_divided_only_by_what_is_read, only_code_that_can_run_asks_about_the_kernel;
}

fn manifest(text: &str) -> Manifest {
    let compiled = aeonix_bpf::compile(&Source::text("test.ax", text, &[]), &settings().compiler_options());
    Manifest::from_object(&compiled.unwrap_or_else(|errors| panic!("{errors}")).object).unwrap()
}

fn probes(manifest: &Manifest) -> Vec<&Probe> {
    manifest
        .entries
        .iter()
        .filter_map(|entry| if let Trigger::Probe(probe) = &entry.trigger { Some(probe) } else { None })
        .collect()
}

/// The two are separate accounts of one record, with separate readers.
fn types_and_formats_agree_on_every_field(_: &Tools) {
    let kernel = settings().compiler_options().kernel;
    let mut compared = 0;
    for tracepoint in kernel.tracepoints().unwrap() {
        let name = format!("trace_event_raw_{}", tracepoint.name);
        let fields = kernel.tracepoint_fields(tracepoint).unwrap();
        let Some(CType::Structure(record)) = kernel.btf().unwrap().named_type(&name) else { continue };
        for field in fields.iter().filter(|field| field.stored == Stored::InPlace) {
            let Some(ty) =
                kernel.btf().unwrap().member(&record, &field.name).filter(|ty| ty.integer().is_some())
            else {
                continue;
            };
            let root = KernelTypeName::structure(&name);
            let member = Subject::Field {
                root,
                path: vec![Member { name: field.name.clone(), kind: ty.member_kind() }],
            };
            let own = Subject::TracepointField { tracepoint: tracepoint.clone(), name: field.name.clone() };
            let answers = kernel.relocation_values(&[&member, &own]).unwrap();
            assert_eq!(answers[0], answers[1], "{name}.{}", field.name);
            compared += 1;
        }
    }
    assert!(compared > 1000, "only {compared} fields were compared");
}

fn one_reader_of_a_record_takes_the_others_along(_: &Tools) {
    let manifest = manifest(
        "#attach sched_switch, sched_waking unit first() { emitln 1 }
         #attach sched_switch unit second() { emitln args.next_pid }",
    );
    let is_right = matches!(probes(&manifest)[..], [Probe::Tracepoint(switch), Probe::RawTracepoint(waking)]
        if switch.category == "sched" && waking == "sched_waking");
    assert!(is_right, "{:?}", probes(&manifest));
}

fn a_wildcard_is_divided_only_by_what_is_read(_: &Tools) {
    let patterns = |body: &str| {
        let manifest = manifest(&format!("#attach kretprobe:vfs_* unit returned() {{ {body} }}"));
        let [Probe::MultiAttach { patterns, .. }] = probes(&manifest)[..] else {
            panic!("{:?}", probes(&manifest))
        };
        assert_eq!(manifest.interface.states.iter().filter(|state| state.exposed).count(), 1);
        patterns.clone()
    };
    assert_eq!(patterns("count()"), ["vfs_*"]);
    let groups = patterns("count(probe.result)");
    let group_of =
        |function| groups.iter().position(|group| group.split('|').any(|name| name == function)).unwrap();
    assert!(
        groups.len() < 8
            && group_of("vfs_read") == group_of("vfs_write")
            && group_of("vfs_read") != group_of("vfs_unlink")
    );

    let trampolines = manifest("#attach fentry:vfs_read*|absent unit entered() { count() }");
    let is_matched = |policy: &AttachPolicy| matches!(policy, AttachPolicy::Matched(_));
    assert!(
        trampolines.entries.len() >= 3 && trampolines.entries.iter().all(|entry| is_matched(&entry.policy))
    );
}

fn only_code_that_can_run_asks_about_the_kernel(_: &Tools) {
    let manifest = manifest(
        "unit unused() { emitln task.raw.flags }
         emitln task.raw.prio, guard exists(task.raw.absent) { task.raw.absent } fall { task.raw.policy }",
    );
    let field = |subject: &Subject| {
        if let Subject::Field { path, .. } = subject { path[0].name.clone() } else { String::new() }
    };
    let asked: Vec<_> =
        manifest.interface.relocations.iter().map(|each| (field(&each.subject), each.optional)).collect();
    assert_eq!(
        asked,
        [("prio", false), ("absent", true), ("policy", true)]
            .map(|(name, optional)| (name.to_owned(), optional))
    );
}
