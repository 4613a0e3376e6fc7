//! Counts the allocations of the pipelined path. `--nocapture` shows the figure.

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::{AtomicU64, Ordering};

use tillwire_bench::in_process::{Kit, Placement, Rig};

struct Counting(AtomicU64);

#[global_allocator]
static ALLOCATOR: Counting = Counting(AtomicU64::new(0));

// SAFETY: the system's allocator does all the work. The trait's own `realloc` and `alloc_zeroed` go through
// these two, and so are counted.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        self.0.fetch_add(1, Ordering::Relaxed);
        // SAFETY: the caller's promises are passed on.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: as above.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[test]
fn a_message_with_its_receipt_delivery_and_ack_takes_under_one_allocation() {
    for cores in [1, 2] {
        let data = tempfile::tempdir().unwrap();
        let (kits, _) = Kit::for_cores(data.path(), cores, Placement::Spread).unwrap();
        let mut rigs: Vec<_> = kits.into_iter().map(Rig::new).collect();
        let mut run_until = |goal| loop {
            rigs.iter_mut().for_each(Rig::turn);
            let deliveries: u64 = rigs.iter().map(Rig::deliveries).sum();
            if deliveries >= goal {
                break (deliveries, ALLOCATOR.0.load(Ordering::Relaxed));
            }
        };
        let (before, after) = (run_until(10_000), run_until(40_000));
        let each = (after.1 - before.1) as f64 / (after.0 - before.0) as f64;
        println!("{cores} cores: {each:.3} allocations a message");
        assert!(each > 0.0 && each < 1.0, "{each}");
    }
}
