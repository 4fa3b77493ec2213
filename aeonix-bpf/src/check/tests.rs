//! What the typed tree holds. The errors are tested by the files in tests/errors.

use aeonix_format::{Probe, Trigger};
use proptest::prelude::*;
use proptest::sample::Index;

use super::check;
use super::expr::builtins;
use crate::diagnostics::Reporter;
use crate::hir::{BinaryOperator, ExpressionKind, Part, Program};
use crate::source::Source;

fn checked(text: &str, attach: Option<&[String]>) -> Result<Program, String> {
    let mut reporter = Reporter::default();
    let options = crate::Options { attach: attach.map(<[String]>::to_vec), ..Default::default() };
    check(&Source::text("test.ax", text, &[]), &options, &mut reporter)
        .ok_or_else(|| reporter.diagnostics().to_string())
}

/// Each plan as one line: its hooks, then its roots.
fn plans(text: &str, attach: Option<&[String]>) -> Vec<String> {
    let program = checked(text, attach).unwrap();
    let plans = program.plans.iter().map(|plan| {
        let roots = plan.roots.iter().map(|root| {
            let trigger = match &root.trigger {
                Trigger::Probe(Probe::RawTracepoint(name)) => name.clone(),
                other => format!("{other:?}"),
            };
            let syscalls = root.syscalls.as_ref().map(|numbers| format!("{numbers:?}")).unwrap_or_default();
            format!("{} {trigger}{syscalls} {}", program.units[root.unit.index()].name, root.budget)
        });
        format!("{}: {}", plan.attach.join(","), roots.collect::<Vec<_>>().join("; "))
    });
    plans.collect()
}

#[test]
fn main_gets_the_plans_that_it_can_run_in() {
    assert_eq!(plans("emitln 1", None), [": main Main 8000000", "sys_enter: main sys_enter 65536"]);
    assert_eq!(plans("emitln syscall.number", None), ["sys_enter: main sys_enter 65536"]);
    assert_eq!(plans("syscall.close(3)", None), [": main Main 8000000"]);
    assert_eq!(plans("unit unused() {}", None), [": "]);
    assert_eq!(plans("#attach sys_exit unit main() {}", None), [": main sys_exit 65536"]);
    assert!(checked("emitln syscall.number", Some(&[])).unwrap_err().contains("--attach sys_enter"));
}

#[test]
fn roots_keep_source_order_and_share_probes() {
    let text = "#attach sys_enter_write, sys_enter_read, tracepoint:syscalls:sys_enter_write unit a() {}
                emitln 1
                #budget 7 #attach sys_enter_read, sys_enter, tracepoint:sched:sched_switch unit b() {}";
    assert_eq!(
        plans(text, Some(&["sys_enter".to_owned()])),
        ["sys_enter: a sys_enter[0, 1] 65536; main sys_enter 65536; b sys_enter 7; b sched_switch 7"]
    );
}

#[test]
fn hooks_share_an_instance_as_far_as_their_arguments_agree() {
    let text = "#attach sys_enter_read, sys_enter_openat, sys_enter_write, sys_enter_close unit a() { b() }
                unit b() { count(args[0]); guard exists(args.fd) { sum(args.fd) } }";
    assert_eq!(plans(text, None), [": a sys_enter[0, 1, 3] 65536; a sys_enter[257] 65536"]);
    let states = checked(text, None).unwrap().states;
    assert_eq!(
        states.iter().map(|state| &state.name).collect::<Vec<_>>(),
        ["count(args[0])", "sum(args.fd)"]
    );
}

#[test]
fn main_finds_the_side_that_it_needs_or_waits_for_its_hook() {
    assert_eq!(plans("emitln probe.result, args[0]", None), ["sys_exit: main sys_exit 65536"]);
    assert_eq!(plans("emitln args.filename", None), [""; 0]);
    let hooks = ["sys_exit_open*2".to_owned()];
    assert_eq!(
        plans("reg name = args.filename; emitln name", Some(&hooks)),
        ["sys_exit_open*2: main sys_exit[437] 65536"]
    );
}

#[test]
fn a_program_without_kernel_types_reads_no_description() {
    let text = "link file; #attach sys_exit_nanosleep, kprobe:a*, uprobe:libc:b, fentry:c|d, sched_switch, profile:hz:9
                unit a() { emitln probe.name, task.raw } #attach sys_enter_nanosleep unit b() { emitln args.rqtp }";
    let absent = Some(std::path::PathBuf::from("/absent"));
    let options = crate::Options::default().with_kernel(crate::Kernel::described(absent.clone(), absent));
    let errors = |text: &str| {
        let mut reporter = Reporter::default();
        check(&Source::text("test.ax", text, &[]), &options, &mut reporter);
        reporter.diagnostics().to_string()
    };
    assert_eq!(errors(text), "");
    assert!(errors("emitln task.raw.pid").contains("--btf FILE"));
    assert!(errors("#attach sched_switch unit a() { emitln args.prev_pid }").contains("--tracefs"));
}

#[test]
fn self_assignment_becomes_an_update_where_that_means_the_same() {
    use BinaryOperator::{Add, And, Or, Xor};
    for (value, expected) in [
        ("x + 1", Some(Add)),
        ("1 + x", Some(Add)),
        ("x - y + pure()", Some(Add)),
        ("y + (x - 1)", Some(Add)),
        ("x | 1 | y", Some(Or)),
        ("y & x", Some(And)),
        ("x ^ y", Some(Xor)),
        ("1 - x", None),
        ("x * 2", None),
        ("(x | 1) + 2", None),
        ("y + 1", None),
        ("x + writes()", None),
    ] {
        let text = format!(
            "state x = 0; state y = 0; unit main() {{ x = {value} }}
             unit pure() -> int {{ y = 1; x }} unit writes() -> int {{ reset(); 1 }} unit reset() {{ x = 0 }}"
        );
        let program = checked(&text, None).unwrap();
        let statement = &program.units[0].body.statements[0].kind;
        assert!(
            matches!(statement, ExpressionKind::Assign { operator, .. } if *operator == expected),
            "{value}"
        );
    }
}

#[test]
fn so_does_that_of_an_entry_whose_key_stays_the_same() {
    for (statement, is_update) in [
        ("m[task.pid] = m[task.pid] + 1", true),
        ("m[k + 1] = pure() + m[k + 1]", true),
        ("names[task.name, k].0 = names[task.name, k].0 | 1", true),
        ("a[k] = a[k] - x", true),
        ("m[1] = m[2] + 1", false),
        ("m[random()] = m[random()] + 1", false),
        ("m[pure()] = m[pure()] + 1", false),
        ("m[k] = m[k] + { k += 1; 1 }", false),
        ("m[x] = m[x] + writes()", false),
        ("m[k] = m[k] + m.take(k).or(0)", false),
        ("a[k] = a[k] + { emitln 1; 1 }", false),
    ] {
        let text = format!(
            "state m: map<int, int>; state names: map<(string, int), (int, int)>; state a: [int; 2]; state x = 0
             unit main() {{ state k = 0; {statement} }}
             unit pure() -> int {{ 1 }} unit writes() -> int {{ x = 1; 1 }}"
        );
        let program = checked(&text, None).unwrap();
        let ExpressionKind::Assign { operator, .. } = &program.units[0].body.statements[1].kind else {
            panic!("{statement}")
        };
        assert_eq!(operator.is_some(), is_update, "{statement}");
    }
}

#[test]
fn only_a_lone_literal_is_split_into_words() {
    let words = |text: &str| {
        let program = checked(text, None).unwrap();
        let ExpressionKind::Spawn { words, computed: false } = &program.units[0].body.statements[0].kind
        else {
            panic!("{text} does not spawn a known program")
        };
        let word = |part: &Part| match part {
            Part::Literal(bytes) => String::from_utf8_lossy(bytes).into_owned(),
            Part::Value(..) => "?".to_owned(),
        };
        words.iter().map(word).collect::<Vec<_>>()
    };
    assert_eq!(words(r#"spawn "echo  'a b' #1 à""#), ["echo", "a b", "#1", "à"]);
    assert_eq!(words("spawn 'echo a', 'b c', 1"), ["echo a", "b c", "?"]);
    assert_eq!(words("reg COMMAND = 'echo a'; spawn COMMAND"), ["echo a"]);
}

#[test]
fn the_reference_lists_every_builtin() {
    let page =
        |name| std::fs::read_to_string(format!("{}/../docs/{name}.md", env!("CARGO_MANIFEST_DIR"))).unwrap();
    let reference = page("language") + &page("hooks") + &page("probe-tests");
    for builtin in builtins::BUILTINS {
        assert!(reference.contains(&format!("`{builtin}`")), "`{builtin}` is not in the reference");
    }
}

/// Valid programs, with a space between any two words that may be replaced.
const SAMPLES: [&str; 3] = [
    "link fs \n reg N = 3 \n state x : u8 = 1 \n state s = 'a' \n \
     #attach sys_enter \n unit f ( ) { dispatch syscall . number { read , N => { x += 1 } _ => exit } } \n \
     unit g ( a , b : int ) -> int { guard a < b { a / b } fall { exit - b } } \n \
     reg r = g ( N , x ) \n loop true { guard r == 1 || s . len ( ) > 2 { halt } \n s = s + 'b' \n } \n \
     state late = r as u64 \n emitln late , { syscall . read ( fs . open ( s ) , s ) } \n spawn s , r \n stop ( )",
    "struct P { a : int , b : [ u8 ; 2 ] } \n config c = 2 \n state o : Option < ( int , string ) > = None \n \
     state p = P ( a : c , b : [ 1 , 2 ] ) \n reg ( n , t ) = o . or ( ( 1 , 'x' ) ) \n p . b [ n ] += 1 \n \
     emitln dispatch o { Some ( ( 1 , _ ) ) => None , Some ( ( k , _ ) ) => Some ( k ) , None => exit } == Some ( 1 ) \n \
     guard reg i = t [ n .. ] . find ( t ) { emitln p } fall { o = Some ( ( n , f'{p:>9}' ) ) } \n loop e in [ [ ] ; 0 ] { emitln e , p . b == [ n , 2 ] }",
    "#capacity 9 state m : map < string , int > \n state h : map < ( int , bool ) , hist ( 0 , 9 , 3 ) > \n state s : stats \n \
     #timer 1s unit t ( ) { emitln m . top ( 2 ) . drain ( ) \n loop k , v in h { emitln k , v . mean ( ) } } \n \
     m [ task . name ] += random ( 5 ) \n h [ 1 , 'a' in m ] . record ( m . take ( 'a' ) . or ( 0 ) ) \n \
     loop i in 0 ..= m . len ( ) { s . record ( i ) \n count ( i , None == Some ( i ) ) \n hist ( exit ) } \n assert ( true ) \n emitln s",
];

proptest! {
    #[test]
    fn a_damaged_program_gets_errors_or_lowers_to_valid_code(
        sample in prop::sample::select(&SAMPLES),
        edits in prop::collection::vec(any::<(Index, Index, u8)>(), 1..3),
    ) {
        let mut words: Vec<&str> = sample.split(' ').collect();
        for (at, from, kind) in edits {
            let (at, from) = (at.index(words.len()), from.index(words.len()));
            words[at] = match kind % 4 {
                0 => "",
                1 => ["exit", "None", "[]", "{}", "true", "_", "(1, 'a')", "-1"][from % 8],
                _ => words[from],
            };
        }
        match checked(&words.join(" "), None) {
            Ok(program) => prop_assert_eq!(crate::ir::verify(&crate::lower::lower(&program).unwrap()), Ok(())),
            Err(errors) => prop_assert_eq!(errors.matches("error: ").count(), errors.matches("help: ").count()),
        }
    }
}

#[test]
fn the_undamaged_samples_are_valid() {
    SAMPLES.iter().for_each(|sample| drop(checked(sample, None).unwrap()));
}
