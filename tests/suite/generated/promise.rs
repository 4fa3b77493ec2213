//! Programs that a verifier would refuse if they were compiled plainly.
//!
//! Each runs once without a hook and once on one. Its generator works out in Rust what it must print.

use std::fmt::Write;

use super::Program;

/// Every body starts with `state x = SEED`, where the compiler cannot know the value.
const SEED: i64 = 1_234_567;

macro_rules! programs {
    ($($function:ident),*) => { &[$((concat!("promise/", stringify!($function)), || Case::text($function))),*] };
}

pub const PROGRAMS: &[Program] = programs![
    hundreds_of_live_values,
    arrays_of_kilobytes,
    strings_of_kilobytes_built_in_loops,
    loops_nested_deeper_than_the_frames,
    calls_chained_longer_than_the_frames,
    call_tree_too_large_to_inline,
    hundreds_of_sparse_arms,
    thousands_of_labels_for_few_arms,
    dozens_of_dispatches_in_a_row,
    jumps_beyond_16_bits,
    branches_that_double_the_paths,
    masks_that_double_the_paths,
    thousands_of_divisions,
    a_thousand_map_operations,
    as_many_maps_as_the_limit
];

struct Case {
    /// What `x` holds at the end of the body so far.
    x: i64,
    top: String,
    body: String,
    output: Vec<String>,
}

macro_rules! put {
    ($text:expr, $($format:tt)*) => { writeln!($text, $($format)*).unwrap() };
}

impl Case {
    /// Makes `x` depend on an expression, which has the given value.
    fn mix(&mut self, expression: &str, value: i64) {
        put!(self.body, "x = x * 31 + {expression}");
        self.x = mix(self.x, value);
    }

    fn text(generate: fn(&mut Case)) -> String {
        let mut case = Case { x: SEED, top: String::new(), body: String::new(), output: Vec::new() };
        generate(&mut case);
        let Case { x, top, body, mut output } = case;
        output.push(x.to_string());
        let body = format!("state x = seed\n{body}emitln x\n");
        let output: String = output.iter().map(|line| format!("//> {line}\n")).collect();
        format!(
            "//@ load: -c \"workload getppid=1\"\nstate seed = 0\n{top}\
             #init\nunit once() {{\nseed = syscall.close(-1) + 9 + {SEED}\n{body}}}\n\
             #attach sys_enter\nunit hit() {{\nguard syscall.name != 'getppid' {{ exit }}\n{body}}}\n{output}{output}"
        )
    }
}

fn mix(x: i64, value: i64) -> i64 {
    x.wrapping_mul(31).wrapping_add(value)
}

/// They are live all at once in straight code, and again across a loop that changes them.
fn hundreds_of_live_values(case: &mut Case) {
    let mut values = Vec::new();
    for number in 0..400 {
        case.mix("1", 1);
        put!(case.body, "state v{number} = x");
        values.push(case.x);
    }
    put!(case.body, "loop trip in 0..(seed & 3) {{");
    (0..values.len())
        .for_each(|number| put!(case.body, "v{number} += v{} + trip", (number + 1) % values.len()));
    put!(case.body, "}}");
    for trip in 0..SEED & 3 {
        for number in 0..values.len() {
            values[number] =
                values[number].wrapping_add(values[(number + 1) % values.len()]).wrapping_add(trip);
        }
    }
    values.iter().enumerate().rev().for_each(|(number, &value)| case.mix(&format!("v{number}"), value));
}

/// Together they lie beyond the reach of an instruction's offset.
fn arrays_of_kilobytes(case: &mut Case) {
    const LENGTH: usize = 6000;
    put!(case.body, "state first = [0; {LENGTH}]");
    put!(case.body, "loop i in 0..{LENGTH} {{ first[i * 7 % {LENGTH}] = x + i }}");
    put!(case.body, "state second = first");
    put!(case.body, "second[seed % {LENGTH}] = 5\nfirst[{}] = 6", LENGTH - 1);
    put!(case.body, "loop value in first {{ x = x * 31 + value }}");
    put!(case.body, "loop value in second {{ x = x * 31 + value }}");
    let mut first = vec![0; LENGTH];
    (0..LENGTH).for_each(|i| first[i * 7 % LENGTH] = SEED + i as i64);
    let mut second = first.clone();
    (second[SEED as usize % LENGTH], first[LENGTH - 1]) = (5, 6);
    case.x = first.into_iter().chain(second).fold(SEED, mix);
}

fn strings_of_kilobytes_built_in_loops(case: &mut Case) {
    for (number, length) in [100, 250, 400].into_iter().enumerate() {
        let name = format!("text{number}");
        put!(case.body, "state {name} = \"\"");
        put!(case.body, "loop i in 0..{length} {{ {name} = {name} + f\"{{seed + i}},\" }}");
        put!(case.body, "emitln {name}");
        let text: String = (0..length).map(|i| format!("{},", SEED + i)).collect();
        case.mix(&format!("{name}.len()"), text.len() as i64);
        case.mix(&format!("({name} - \"34\").len()"), text.replace("34", "").len() as i64);
        case.output.push(text);
    }
    case.mix("text2.starts_with(text1) as int", 1);
    case.mix("(text2 < text1) as int", 0);
}

fn loops_nested_deeper_than_the_frames(case: &mut Case) {
    const DEPTH: i64 = 40;
    // Every fourth loop has two trips, and the rest one.
    fn run(x: i64, level: i64) -> i64 {
        let trips = if level == DEPTH { 0 } else { 1 + i64::from(level % 4 == 0) };
        (0..trips).fold(x, |x, trip| mix(run(x, level + 1), trip + level))
    }
    for level in 0..DEPTH {
        put!(case.body, "loop i{level} in 0..(seed - {}) {{", SEED - 1 - i64::from(level % 4 == 0));
    }
    (0..DEPTH).rev().for_each(|level| put!(case.body, "x = x * 31 + i{level} + {level} }}"));
    case.x = run(SEED, 0);
}

/// Each unit calls the next from inside a loop, with a value live across the call.
fn calls_chained_longer_than_the_frames(case: &mut Case) {
    const LENGTH: i64 = 200;
    put!(case.top, "unit link0(x: int) -> int {{ exit x }}");
    for number in 1..=LENGTH {
        put!(case.top, "unit link{number}(x: int) -> int {{\nstate y = x");
        put!(
            case.top,
            "loop i in 0..(seed & 1) {{ y = link{}(y + {number}) }}\nexit y * 31 + x }}",
            number - 1
        );
    }
    fn link(number: i64, x: i64) -> i64 {
        if number == 0 { x } else { mix(link(number - 1, x + number), x) }
    }
    case.mix(&format!("link{LENGTH}(x)"), link(LENGTH, SEED));
}

/// Inlined, it would be 2^40 calls, of which a run makes 2^12.
fn call_tree_too_large_to_inline(case: &mut Case) {
    const DEPTH: i64 = 40;
    put!(case.top, "unit node0(x, forks: int) -> int {{ exit x + forks }}");
    for level in 1..=DEPTH {
        let below = format!("node{}", level - 1);
        put!(
            case.top,
            "unit node{level}(x, forks: int) -> int {{\nreg y = {below}(x * 31 + {level}, forks >> 1)"
        );
        put!(case.top, "guard forks & 1 == 0 {{ exit y }}\nexit {below}(y, forks >> 1) ^ x }}");
    }
    fn node(level: i64, x: i64, forks: i64) -> i64 {
        if level == 0 {
            return x.wrapping_add(forks);
        }
        let y = node(level - 1, mix(x, level), forks >> 1);
        if forks & 1 == 0 { y } else { node(level - 1, y, forks >> 1) ^ x }
    }
    assert_eq!(SEED.count_ones(), 11);
    case.mix(&format!("node{DEPTH}(x, seed * 4 + 1)"), node(DEPTH, SEED, SEED * 4 + 1));
}

/// Far apart, on both sides of zero and beyond 32 bits.
fn label(number: i64) -> i64 {
    (number - 150).pow(3) * 10_007 + number
}

/// One dispatch is outside any loop, and another goes through every arm.
fn hundreds_of_sparse_arms(case: &mut Case) {
    const ARMS: i64 = 300;
    let arms: String = (0..ARMS).map(|arm| format!("{} => {{ x = x * 31 + {arm} }}\n", label(arm))).collect();
    let selector = |n: &str| format!("({n} - 150) * ({n} - 150) * ({n} - 150) * 10007 + {n}");
    put!(case.body, "reg n = seed % {ARMS}\ndispatch {} {{\n{arms}}}", selector("n"));
    put!(case.body, "loop i in -2..{} {{ dispatch {} {{\n{arms}}} }}", ARMS + 2, selector("i"));
    case.x = (0..ARMS).fold(mix(SEED, SEED % ARMS), mix);
}

/// A program can have 1,024 tail calls to constant slots.
fn thousands_of_labels_for_few_arms(case: &mut Case) {
    put!(case.body, "dispatch seed {{");
    for arm in 0..3 {
        let labels: Vec<_> =
            (0..700).map(|number| (SEED + (number * 3 + arm - 1001) * 5).to_string()).collect();
        put!(case.body, "{} => {{ x = x * 31 + {arm} }}", labels.join(", "));
    }
    put!(case.body, "}}");
    case.x = mix(SEED, 1001 % 3);
}

/// The kernel allows 33 tail calls in a run.
fn dozens_of_dispatches_in_a_row(case: &mut Case) {
    for number in 0..72 {
        put!(case.body, "dispatch (x >> 8) & 3 {{\n0 => {{ x = x * 31 + {number} }}");
        put!(case.body, "1, 2 => {{ x = x * 31 + seed }}\n_ => {{ x += 257 }}\n}}");
        case.x = match (case.x >> 8) & 3 {
            0 => mix(case.x, number),
            1 | 2 => mix(case.x, SEED),
            _ => case.x.wrapping_add(257),
        };
    }
}

/// A guard jumps over more than 32,767 instructions, and its loop jumps back over them.
fn jumps_beyond_16_bits(case: &mut Case) {
    const LINES: i64 = 1100;
    const STEPS: i64 = 8;
    put!(case.body, "loop trip in 0..(seed & 3) {{\nguard trip != 1 {{");
    for number in 0..LINES {
        (0..STEPS).for_each(|_| write!(case.body, "x = (x ^ (x >> 7)) * {}; ", 2 * number + 3).unwrap());
        put!(case.body, "x += trip");
    }
    put!(case.body, "}} }}");
    for trip in [0, 2] {
        for number in 0..LINES {
            case.x = (0..STEPS)
                .fold(case.x, |x, _| (x ^ (x >> 7)).wrapping_mul(2 * number + 3))
                .wrapping_add(trip);
        }
    }
}

/// Each path has a constant of its own that decides a later branch, so the verifier can prune none.
fn branches_that_double_the_paths(case: &mut Case) {
    put!(case.body, "state sum = 0");
    let mut sum = 0;
    for number in 0..300 {
        case.mix("7", 7);
        put!(case.body, "guard x & 64 != 0 {{ sum = sum * 3 + {number} }}");
        if case.x & 64 != 0 {
            sum = i64::wrapping_mul(sum, 3).wrapping_add(number);
        }
    }
    put!(case.body, "guard sum > 0 {{ x += 1 }}");
    case.x += i64::from(sum > 0);
    case.mix("sum", sum);
}

/// Recent verifiers split the path where a value that is 0 or -1 meets a constant in `&` or `|`. In the second
/// run, only following a path shows the other operand to be constant.
fn masks_that_double_the_paths(case: &mut Case) {
    put!(case.body, "state bits = 12\nguard seed > 0 {{ bits = 5 }}");
    for operand in ["5", "bits"] {
        for number in 0..40 {
            put!(case.body, "x *= 6364136223846793005");
            case.x = case.x.wrapping_mul(6_364_136_223_846_793_005);
            match number % 2 {
                0 => case.mix(&format!("((x >> 63) & {operand})"), (case.x >> 63) & 5),
                _ => case.mix(&format!("(-((x < 9) as int) | {operand})"), -i64::from(case.x < 9) | 5),
            }
        }
    }
}

/// The kernel rewrites each division by a register, and copies the whole program every time.
fn thousands_of_divisions(case: &mut Case) {
    put!(case.body, "reg divisor = seed - {}", SEED + 1000);
    for _ in 0..1000 {
        case.mix("x / divisor + x % divisor", case.x / -1000 + case.x % -1000);
    }
}

/// The same holds for each lookup in a map.
fn a_thousand_map_operations(case: &mut Case) {
    put!(case.top, "state even: map<int, int>\nstate odd: map<int, int>");
    put!(case.body, "even.clear()\nodd.clear()");
    let mut maps = [[0_i64; 16]; 2];
    for number in 0..500 {
        let (name, map) = (["even", "odd"][number % 2], &mut maps[number % 2]);
        put!(case.body, "{name}[x & 15] += x");
        map[case.x as usize & 15] = map[case.x as usize & 15].wrapping_add(case.x);
        case.mix(&format!("{name}[(x >> 4) & 15]"), map[(case.x >> 4) as usize & 15]);
    }
}

fn as_many_maps_as_the_limit(case: &mut Case) {
    for number in 0..55 {
        put!(case.top, "state map{number}: map<int, int>");
        put!(case.body, "loop i in 0..(seed & 3) {{ map{number}[seed + i] = x + i }}");
        case.mix(&format!("map{number}[seed + 1]"), case.x.wrapping_add(1));
    }
}
