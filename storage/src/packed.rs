//! An archived segment: Zstandard frames and a table of them, in that library's seekable format.

use std::cell::RefCell;
use std::io::{self, Write};

use zstd::bulk::{Compressor, decompress};

use crate::disk::{Source, invalid};

const FRAME_BYTES: usize = 1024 * 1024;
const TABLE_MAGIC: [u8; 4] = 0x184d_2a5e_u32.to_le_bytes();
/// A byte of flags and a magic number, after the count of frames.
const FOOTER_END: [u8; 5] = [0, 0xb1, 0xea, 0x92, 0x8f];
const FOOTER_BYTES: u64 = 9;

pub(crate) struct Packer<W> {
    out: W,
    compressor: Compressor<'static>,
    frame: Vec<u8>,
    table: Vec<u8>,
}

/// Reads as the segment that was packed.
pub(crate) struct Packed {
    file: Box<dyn Source>,
    /// Where each frame starts, and where the last ends.
    offsets: Vec<u64>,
    size: u64,
    latest: RefCell<Option<(usize, Vec<u8>)>>,
}

impl<W: Write> Packer<W> {
    pub fn new(out: W) -> io::Result<Self> {
        let mut compressor = Compressor::new(zstd::DEFAULT_COMPRESSION_LEVEL)?;
        compressor.include_checksum(true)?;
        Ok(Self { out, compressor, frame: Vec::new(), table: Vec::new() })
    }

    pub fn finish(mut self) -> io::Result<()> {
        if !self.frame.is_empty() {
            self.end_frame()?;
        }
        let (length, count) = (self.table.len() as u32 + FOOTER_BYTES as u32, self.table.len() as u32 / 8);
        let parts: [&[u8]; 5] =
            [&TABLE_MAGIC, &length.to_le_bytes(), &self.table, &count.to_le_bytes(), &FOOTER_END];
        self.out.write_all(&parts.concat())
    }

    fn end_frame(&mut self) -> io::Result<()> {
        let packed = self.compressor.compress(&self.frame)?;
        self.table
            .extend([packed.len() as u32, self.frame.len() as u32].map(u32::to_le_bytes).as_flattened());
        self.frame.clear();
        self.out.write_all(&packed)
    }
}

impl<W: Write> Write for Packer<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.frame.len() == FRAME_BYTES {
            self.end_frame()?;
        }
        let taken = bytes.len().min(FRAME_BYTES - self.frame.len());
        self.frame.extend_from_slice(&bytes[..taken]);
        Ok(taken)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Packed {
    pub fn open(file: Box<dyn Source>) -> io::Result<Self> {
        let broken = || invalid("its table of frames is damaged");
        let table_end = file.size()?.checked_sub(FOOTER_BYTES).ok_or_else(broken)?;
        let footer = file.read_exactly(table_end, FOOTER_BYTES)?;
        let (count, _) =
            footer.split_first_chunk().filter(|(_, end)| *end == FOOTER_END).ok_or_else(broken)?;
        let table_bytes = 8 * u64::from(u32::from_le_bytes(*count));
        let frames_end = table_end.checked_sub(table_bytes + 8).ok_or_else(broken)?;
        let (mut offsets, mut size) = (vec![0], 0);
        for entry in file.read_exactly(frames_end + 8, table_bytes)?.as_chunks().0 {
            let entry = u64::from_le_bytes(*entry);
            offsets.push(offsets[offsets.len() - 1] + (entry & 0xffff_ffff));
            size += entry >> 32;
        }
        let is_sound =
            offsets.last() == Some(&frames_end) && size.div_ceil(FRAME_BYTES as u64) == table_bytes / 8;
        if is_sound { Ok(Self { file, offsets, size, latest: RefCell::default() }) } else { Err(broken()) }
    }

    fn frame(&self, index: usize) -> io::Result<Vec<u8>> {
        let (start, end) = (self.offsets[index], self.offsets[index + 1]);
        let expected = (self.size - (index * FRAME_BYTES) as u64).min(FRAME_BYTES as u64);
        let frame = decompress(&self.file.read_exactly(start, end - start)?, FRAME_BYTES).ok();
        frame
            .filter(|frame| frame.len() as u64 == expected)
            .ok_or_else(|| invalid(format!("the frame at offset {start} is damaged")))
    }
}

impl Source for Packed {
    fn size(&self) -> io::Result<u64> {
        Ok(self.size)
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let (mut filled, mut latest) = (0, self.latest.borrow_mut());
        while filled < buffer.len() && offset + (filled as u64) < self.size {
            let at = offset as usize + filled;
            let (_, frame) = match latest.take().filter(|(index, _)| *index == at / FRAME_BYTES) {
                Some(known) => latest.insert(known),
                None => latest.insert((at / FRAME_BYTES, self.frame(at / FRAME_BYTES)?)),
            };
            filled += io::Read::read(&mut &frame[at % FRAME_BYTES..], &mut buffer[filled..])?;
        }
        Ok(filled)
    }
}
