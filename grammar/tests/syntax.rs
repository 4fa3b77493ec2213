//! What valid text means.

use aeonix_grammar::parse;

/// Checks each text against its tree, printed on one line.
#[track_caller]
fn trees(cases: &[(&str, &str)]) {
    let wrong: Vec<String> = cases
        .iter()
        .filter_map(|(text, expected)| {
            let parsed = parse(text);
            let printed = parsed.file.to_string();
            let found = printed.split_whitespace().collect::<Vec<_>>().join(" ");
            (found != *expected || !parsed.errors.is_empty())
                .then(|| format!("{text}\n  {found}\n  {:?}", parsed.errors))
        })
        .collect();
    assert!(wrong.is_empty(), "\n{}", wrong.join("\n"));
}

#[test]
fn operators_bind_as_in_rust() {
    trees(&[
        (
            "a || b && c == d | e ^ f & g << h + i * j",
            "(|| a (&& b (== c (| d (^ e (& f (<< g (+ h (* i j)))))))))",
        ),
        ("a - b - c", "(- (- a b) c)"),
        ("-a as u8 * ~b.c", "(* (as (- a) u8) (~ (. b c)))"),
        ("!f(x)[0]?", "(! (? (index (call f x) 0)))"),
        ("a as u8 < b", "(< (as a u8) b)"),
        ("(a < b) == c", "(== (< a b) c)"),
        ("k + 1 in m && x", "(&& (in (+ k 1) m) x)"),
        ("a <<= b >> c", "(<<= a (>> b c))"),
        ("a -= -1", "(-= a (- 1))"),
        ("a as Options < b", "(< (as a Options) b)"),
        ("p as *kernel.sock", "(as p (* kernel.sock))"),
        ("read<[u8; 4]>(p) < q", "(< (call read : (array u8 4) p) q)"),
        ("f(a < b, c > (d))", "(call f (< a b) (> c d))"),
        ("m[a, b]", "(index m (group a b))"),
        ("t.0.1.next", "(. (. (. t 0) 1) next)"),
        ("s[a..b][..=1][2..]", "(slice (slice (slice s (range a .. b)) (range ..= 1)) (range 2 ..))"),
    ]);
}

#[test]
fn literals_have_their_values() {
    trees(&[
        ("emitln 1_000, 0xfF, 0o17, 0b1010, 007", "(emitln 1000 255 15 10 7)"),
        ("emitln 10ns, 5us, 20ms, 2s, 1.5ms", "(emitln 10 5000 20000000 2000000000 1500000)"),
        ("emitln 2.0, 1e-3, 2E3, 0x1e-3", "(emitln 2.0 0.001 2000.0 (- 30 3))"),
        (
            r#"emitln 'a"\n\r\t\0\\\'', "\xff\u{e9}é{x}""#,
            r#"(emitln "a\"\n\r\t\x00\\\'" "\xff\xc3\xa9\xc3\xa9{x}")"#,
        ),
        (r#"emitln "// /* (", b"\x00""#, r#"(emitln "// /* (" b"\x00")"#),
        (
            r#"f"{{{a:>6}}}{m["}"]}\u{41}{(x: 1):#x}""#,
            r#"(format "{" (: a >6) "}" (index m "}") "A" (: (group x: 1) #x))"#,
        ),
        ("[1, 2,]; [0; 64]; []", "(array 1 2) (repeat 0 64) (array)"),
        ("['tcp': 6, 'udp': 17]", r#"(table "tcp" 6 "udp" 17)"#),
        ("(1); (1,); (state: 1); ()", "1 (group 1) (group state: 1) (group)"),
    ]);
}

#[test]
fn lines_end_and_continue() {
    trees(&[
        ("#!/usr/bin/env aeonix-load\na; b // c\nd /* e\n */ f", "a b d f"),
        ("a +\n\n  b\n- c", "(+ a b) (- c)"),
        ("f(a\n + b, // c\n [1\n])", "(call f (+ a b) (array 1))"),
        ("emitln a,\n b\n(c)", "(emitln a b) c"),
        ("f({ a\n -b })", "(call f { a (- b) })"),
        ("x =\n 1", "(= x 1)"),
        ("guard a {}\n// why\nfall\n{}", "(guard a {} {})"),
        ("guard a { b } c", "(guard a { b }) c"),
        ("exit\n1", "(exit) 1"),
        (
            "emitln\nemitln (a + b) * 2\nemitln (pid: 1)",
            "(emitln) (emitln (* (+ a b) 2)) (emitln (group pid: 1))",
        ),
        ("state m: map<int, Option<int>>\nx", "(state m : (map int (Option int))) x"),
    ]);
}

#[test]
fn control_flow() {
    trees(&[
        (
            "guard x < y { a } fall guard reg z = m { b } fall { c }",
            "(guard (< x y) { a } (reg z m) { b } { c })",
        ),
        ("guard a { 1 } fall { 2 } + 3", "(+ (guard a { 1 } { 2 }) 3)"),
        ("loop i < 3 { halt; skip; next }", "(loop (< i 3) { halt skip skip })"),
        ("loop i in 0..=n - 1 {}", "(loop i in 0 ..= (- n 1) {})"),
        ("loop (a, b), v in m {}", "(loop (group a b) v in m {})"),
        ("loop (k in m) {}", "(loop (in k m) {})"),
        ("x.or(exit); ok || exit -1", "(call (. x or) (exit)) (|| ok (exit (- 1)))"),
        (
            "dispatch x { exit, link => {} -1..5 | 7 => a, e.B => emitln 1, 2,\n _ => x = 1 }",
            "(dispatch x { (=> exit link {}) (=> (range (- 1) .. 5) 7 { a }) (=> (. e B) { (emitln 1 2) }) (=> _ { (= x 1) }) })",
        ),
        (
            "dispatch x { Some((a, _)) => {} (pid: 1, ..) => {} 'a' => {} }",
            r#"(dispatch x { (=> (call Some (group a _)) {}) (=> (group pid: 1 (range ..)) {}) (=> "a" {}) })"#,
        ),
    ]);
}

#[test]
fn declarations() {
    trees(&[
        ("#init unit a() {} #final unit b() {}", "(#init) (unit a {}) (#final) (unit b {})"),
        ("expose unit add(a, b: int) -> int { a }", "expose (unit add (a) (b int) -> int { a })"),
        (
            "#attach uprobe:/lib/*/libc-2.so:f*, // why\n sys_exit, 'a b'// c\n#budget 2 * N\nunit a() {}",
            "(#attach uprobe:/lib/*/libc-2.so:f* sys_exit a b) (#budget (* 2 N)) (unit a {})",
        ),
        ("#timer interval 1 unit a() {}", "(#timer interval 1) (unit a {})"),
        ("#timer interval unit a() {}", "(#timer interval) (unit a {})"),
        (
            "#capacity 9 expose state h: map<string, hist(0, 100, 10)>",
            "(#capacity 9) expose (state h : (map string (hist 0 100 10)))",
        ),
        (
            "reg (a, b): (int, [u8; 2]) = t; config n = 1ms",
            "(reg (group a b) : (group int (array u8 2)) t) (config n 1000000)",
        ),
        ("state f: unit(int) -> int = g", "(state f : (unit int -> int) g)"),
        (
            "struct C { a: int, expose state: u8\n expose(get) c: int\n}",
            "(struct C (a int) (state u8 get set) (c int get))",
        ),
        ("type Fd int; extern unit f(a: int) -> int", "(type Fd int) (extern unit f (a int) -> int)"),
        ("link a.b; link a.b as c; link a.{x,\n y}", "(link a.b) (link a.b as c) (link a for x y)"),
    ]);
}

#[test]
fn only_keywords_are_reserved() {
    for word in
        ["if", "else", "while", "for", "let", "fn", "return", "match", "print", "use", "pub", "in", "as"]
            .into_iter()
            .chain(["type", "config", "struct", "extern", "map", "count", "f", "b", "units", "next_", "elif"])
    {
        let text =
            "state W = 1\nW = W + 1\nguard W { W(W) }\nW(1)\nguard W(1) {}\nloop W < 3 { W -= 1 }\nW as u8";
        let tree = "(state W 1) (= W (+ W 1)) (guard W { (call W W) }) (call W 1) (guard (call W 1) {}) \
                    (loop (< W 3) { (-= W 1) }) (as W u8)";
        trees(&[(&text.replace('W', word), &tree.replace('W', word))]);
    }
}
