//! Rust's own kinds of types, to trace. The tests build it with `-O -g`.

use std::hint::black_box;

struct Request {
    path: &'static str,
    size: u32,
    next: Option<&'static Request>,
}

static SECOND: Request = Request { path: "/second", size: 7, next: None };

#[inline(never)]
fn handle(request: &Request, name: &str, depth: i32) -> i32 {
    black_box((request.path, request.size, request.next, name));
    depth - 8
}

fn main() {
    let handle = black_box(handle as fn(&Request, &str, i32) -> i32);
    let request = Request { path: "/first", size: 300, next: Some(&SECOND) };
    black_box(handle(&request, &"client and more"[..6], 3));
}
