//! Shares independent pieces of a large compile among the CPUs. The results do not depend on how many there are.

use std::sync::Mutex;
use std::thread::{self, Builder};

/// How many IR instructions it takes for another thread to save more time than its start costs.
const SIZE_PER_THREAD: usize = 10_000;

/// Each thread has a heap of its own, and the stages between run on one.
const MOST_THREADS: usize = 4;

/// Gives what `work` makes of each item, in the items' order. `size` is that of them all, in IR instructions. Each
/// thread has a `Scratch` for all its items.
pub fn map<Item: Send, Scratch: Default, Product: Send>(
    items: impl Iterator<Item = Item> + Send,
    size: usize,
    work: impl Fn(Item, &mut Scratch) -> Product + Sync,
) -> Vec<Product> {
    let wanted = (size / SIZE_PER_THREAD).min(MOST_THREADS);
    let threads =
        if wanted > 1 { thread::available_parallelism().map_or(1, |cpus| wanted.min(cpus.get())) } else { 1 };
    map_on(threads, items, work)
}

fn map_on<Item: Send, Scratch: Default, Product: Send>(
    threads: usize,
    items: impl Iterator<Item = Item> + Send,
    work: impl Fn(Item, &mut Scratch) -> Product + Sync,
) -> Vec<Product> {
    let queue = Mutex::new(items.enumerate());
    let take_turns = || {
        let mut scratch = Scratch::default();
        let next = std::iter::from_fn(|| queue.lock().ok()?.next());
        next.map(|(position, item)| (position, work(item, &mut scratch))).collect::<Vec<_>>()
    };
    let mut products = thread::scope(|scope| {
        // If a thread cannot be started, the others do its share.
        let others: Vec<_> =
            (1..threads).flat_map(|_| Builder::new().spawn_scoped(scope, take_turns)).collect();
        let mut products = take_turns();
        for other in others {
            products.extend(other.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)));
        }
        products
    });
    products.sort_unstable_by_key(|&(position, _)| position);
    products.into_iter().map(|(_, product)| product).collect()
}

#[cfg(test)]
mod tests {
    use std::sync::Barrier;
    use std::thread;

    use super::map_on;

    #[test]
    fn products_keep_the_order_of_their_items() {
        // No thread gets past an item until three have one each.
        let all_three = Barrier::new(3);
        let doubled = map_on(3, 0..300, |item, (): &mut ()| {
            all_three.wait();
            2 * item
        });
        assert_eq!(doubled, (0..600).step_by(2).collect::<Vec<_>>());
    }

    #[test]
    #[should_panic = "on the other thread"]
    fn a_panic_reaches_the_caller_with_its_message() {
        let (caller, both) = (thread::current().id(), Barrier::new(2));
        map_on(2, 0..2, |_, (): &mut ()| {
            both.wait();
            assert!(thread::current().id() == caller, "on the other thread");
        });
    }
}
