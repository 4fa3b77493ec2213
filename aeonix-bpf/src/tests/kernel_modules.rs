use aeonix_format::btf::{MAGIC, kind};
use aeonix_format::{Member, MemberKind, Subject};

use crate::Kernel;

const BASE_STRINGS: &str = "\0int\0count\0";

fn file(types: &[u32], strings: &str) -> Vec<u8> {
    let size = 4 * types.len() as u32;
    let words = [&[MAGIC, 24, 0, size, size, strings.len() as u32], types].concat();
    [zerocopy::IntoBytes::as_bytes(&words[..]), strings.as_bytes()].concat()
}

/// The modules `a` and `b` have equal copies of `struct own { int count; }` and `enum { LIMIT }`. `c` has others.
#[test]
fn modules_share_a_name_only_if_they_agree() {
    let folder = tempfile::tempdir().unwrap();
    let (own, limit) = (BASE_STRINGS.len() as u32, BASE_STRINGS.len() as u32 + 4);
    let module = |offset: u32| {
        let structure = [own, kind::STRUCT << 24 | 1, 8, 5, 1, 8 * offset];
        file(&[&structure[..], &[0, kind::ENUM << 24 | 1, 4, limit, offset]].concat(), "own\0LIMIT\0")
    };
    let describe = |files: &[(&str, Vec<u8>)]| {
        files.iter().for_each(|(name, bytes)| std::fs::write(folder.path().join(name), bytes).unwrap());
        Kernel::described(Some(folder.path().into()), None)
    };
    let kernel = describe(&[
        ("vmlinux", file(&[1, kind::INTEGER << 24, 4, 1 << 24 | 32], BASE_STRINGS)),
        ("a", module(0)),
        ("b", module(0)),
    ]);
    let found = |kernel: &Kernel, module| kernel.named_type(module, "own").unwrap().unwrap();
    assert_eq!(found(&kernel, None), found(&kernel, Some("b")));

    let kernel = describe(&[("c", module(4))]);
    assert_eq!(kernel.named_type(None, "own").unwrap_err().help, "write `kernel.a.own` or `kernel.c.own`");
    assert!(kernel.enumerator(None, "LIMIT").is_err());
    for (module, expected) in [("b", 0), ("c", 4)] {
        let root = found(&kernel, Some(module)).name().unwrap().clone();
        let field =
            Subject::Field { root, path: vec![Member { name: "count".into(), kind: MemberKind::Integer }] };
        let limit = kernel.enumerator(Some(module), "LIMIT").unwrap().unwrap();
        let values: Vec<u64> =
            kernel.relocation_values(&[&field, &limit]).unwrap().iter().map(|words| words[1]).collect();
        assert_eq!(values, [expected; 2]);
    }
}
