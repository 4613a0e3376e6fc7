//! Aligned memory that a batch is copied to for its direct write.

/// A direct write needs its memory aligned too, and no disk asks for more than a page.
const PAGE_BYTES: usize = 4096;
const HUGE_PAGE_BYTES: usize = 2 * 1024 * 1024;

#[derive(Default)]
pub struct Stage {
    memory: Vec<u8>,
    start: usize,
}

impl Stage {
    /// One on a huge page, where the kernel has them. The disk then gets a write as one piece, and not
    /// as a list of pages, which can take it twice as long.
    pub fn huge() -> Self {
        let mut memory = vec![0; 2 * HUGE_PAGE_BYTES];
        let start = memory.as_ptr().addr().wrapping_neg() % HUGE_PAGE_BYTES;
        // SAFETY: the range is within the vector, and this advice changes none of its bytes.
        unsafe { libc::madvise(memory[start..].as_mut_ptr().cast(), HUGE_PAGE_BYTES, libc::MADV_HUGEPAGE) };
        Self { memory, start }
    }

    /// Gives the copy of as many of `bytes` as one write takes.
    pub fn hold(&mut self, bytes: &[u8]) -> &[u8] {
        let length = bytes.len().min(HUGE_PAGE_BYTES);
        if self.memory.len() < self.start + length {
            self.memory = vec![0; length.next_power_of_two() + PAGE_BYTES];
            self.start = self.memory.as_ptr().addr().wrapping_neg() % PAGE_BYTES;
        }
        let copy = &mut self.memory[self.start..][..length];
        copy.copy_from_slice(&bytes[..length]);
        copy
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_copy_is_aligned_and_bounded() {
        let bytes: Vec<u8> = (0..3 * HUGE_PAGE_BYTES / 2).map(|index| (index % 251) as u8).collect();
        for mut stage in [Stage::default(), Stage::huge()] {
            for length in [512, 70_144, 512, bytes.len()] {
                let copy = stage.hold(&bytes[..length]);
                assert_eq!(copy.as_ptr().addr() % PAGE_BYTES, 0);
                assert!(copy == &bytes[..length.min(HUGE_PAGE_BYTES)]);
            }
        }
    }
}
