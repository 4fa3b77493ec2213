use crate::ir::{parse, verify};

const SOUND: &str = include_str!("../text/everything.ir");

/// Each case damages the sound module in one place: the text to replace, its replacement, and the complaint.
const DAMAGE: &[(&str, &str, &str)] = &[
    ("return 0, v3", "return 0, v9", "b1: v9 is not defined on every path"),
    ("loss loss0(v0)", "loss loss0(v3)", "b2: v3 is not defined on every path"),
    ("shift_right_signed v0", "shift_right_signed v1", "b0: v1 is not defined on every path"),
    ("b1(v3):", "b1(v2):", "v2 is defined twice"),
    ("b1(v1), b2", "b1, b2", "b1 takes 1 arguments"),
    ("b1(v1), b2", "b0(v1), b2", "nothing may jump to the entry block"),
    ("b1(v1), b2", "b1(v1), b3", "b3 does not exist"),
    ("return 1, 0", "return 1", "the function has 2 results"),
    (
        "return 0, v3  @1:4:5\nb2:\n    loss loss0(v0)\n    return 1, 0",
        "jump b2\nb2:\njump b1(0)",
        "more than one way in",
    ),
    ("0: 0, 7: 1", "-1: 0, 7: 1", "the cases overlap"),
    ("-5..-1", "-1..-5", "a case is empty"),
    ("7: 1", "7: 2", "arm 2 does not exist"),
    ("call f0(v0)", "call f1(v0)", "calls only those before it"),
    ("call f0(v0)", "call f0()", "f0 takes 1 arguments"),
    ("v1, v2 = call", "v2 = call", "it gives 2 results"),
    ("zero slot0, 64", "zero slot0+8, 64", "72 bytes into a space of 64"),
    ("zero slot0, 64", "zero slot0, 60", "whole words"),
    ("zero slot0, 64", "zero slot3, 8", "slot3 does not exist"),
    ("+8+v2<=7", "+4294967200+v2<=7", "4294967200 bytes into a space of 64"),
    ("copy slot1, constants+8", "copy constants+8, slot1", "read-only"),
    ("load word state0", "load word state1", "state1 is not one plain value"),
    ("update xor state0", "update xor slot0", "only states"),
    ("(slot1+8) update", "(slot1+9) update", "17 bytes into a space of 16"),
    ("read 0,", "read 8,", "16 bytes into a space of 8"),
    ("(slot1) remove", "() remove", "it needs a key"),
    ("() clear", "(slot1) clear", "it takes no key"),
    ("state1() length", "state2() length", "the state has no keys"),
    ("record 0, v3 65", "record 0, v3", "a histogram needs a bucket"),
    ("keys slot0, 8", "keys slot0, 9", "72 bytes into a space of 64"),
    ("emit output0", "emit output1", "output1 does not exist"),
    ("16 else loss0", "16 else loss1", "loss1 does not exist"),
    ("loss0(v0)", "loss0(1, 2, 3)", "at most two details"),
    ("\"arguments\":[", "\"arguments\":[\"bool\",\"bool\",", "24 bytes into a space of 16"),
    ("entry f1", "entry f0", "must take nothing"),
    ("entry f2", "entry f1", "the probe f1 reaches a request"),
    ("[0,1]", "[0,2]", "entry 2 does not exist"),
    ("\"offset\":0", "\"offset\":8", "outside the constants"),
    ("state0 07", "state0 070000000000000000", "too many initial bytes"),
];

#[test]
fn each_broken_rule_is_named() {
    for (sound, damaged, complaint) in DAMAGE {
        assert_eq!(SOUND.matches(sound).count(), 1, "`{sound}` must name one place");
        let error = verify(&parse(&SOUND.replace(sound, damaged)).unwrap()).expect_err(damaged);
        assert!(error.contains(complaint), "`{damaged}` gave: {error}");
    }
}

#[test]
fn unreachable_blocks_may_use_anything_but_define_nothing_for_the_rest() {
    let check = |result| {
        verify(&parse(&format!("function \"f\" -> 1\nb0:\nreturn {result}\nb1(v0):\nreturn v7")).unwrap())
    };
    assert_eq!(check("0"), Ok(()));
    assert_eq!(check("v0"), Err("f0 `f`: b0: v0 is not defined on every path to its use".into()));
}
