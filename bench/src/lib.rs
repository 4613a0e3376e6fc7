//! What the `bench` command, the criterion benches and the count of allocations share.
#![doc(hidden)]

pub mod in_process;
