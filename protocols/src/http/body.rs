//! Collects a body that does not arrive in one piece with its head.

use httparse::Status;

use super::request::Framing;
use super::response::Problem;

const MAX_LINE_BYTES: usize = 4096;
const MAX_TRAILERS: usize = 100;

pub(super) struct Body {
    pub bytes: Vec<u8>,
    next: Next,
    max_bytes: usize,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Next {
    Counted(usize),
    ChunkSize,
    Chunk(usize),
    ChunkEnd,
    Trailer(usize),
    Nothing,
}

impl Body {
    pub fn new(framing: Framing, max_bytes: usize) -> Self {
        let next = match framing {
            Framing::Length(length) => Next::Counted(length),
            Framing::Chunked => Next::ChunkSize,
        };
        Self { bytes: Vec::new(), next, max_bytes }
    }

    pub fn is_complete(&self) -> bool {
        self.next == Next::Nothing
    }

    /// Takes what belongs to the body from `input`, and says how much that was.
    pub fn consume(&mut self, input: &[u8]) -> Result<usize, Problem> {
        let mut used = 0;
        while let Some((size, next)) = self.step(&input[used..])? {
            used += size;
            self.next = next;
        }
        Ok(used)
    }

    fn step(&mut self, input: &[u8]) -> Result<Option<(usize, Next)>, Problem> {
        let malformed = || Problem::new(400, "the chunked body is malformed");
        match self.next {
            Next::Nothing => return Ok(None),
            _ if input.is_empty() => return Ok(None),
            Next::Counted(left) => return Ok(Some(self.copy(input, left, Next::Counted, Next::Nothing))),
            Next::Chunk(left) => return Ok(Some(self.copy(input, left, Next::Chunk, Next::ChunkEnd))),
            Next::ChunkSize | Next::ChunkEnd | Next::Trailer(_) => {}
        }
        let Some(end) = memchr::memchr(b'\n', &input[..input.len().min(MAX_LINE_BYTES)]) else {
            return if input.len() < MAX_LINE_BYTES { Ok(None) } else { Err(malformed()) };
        };
        let line = &input[..=end];
        let next = match (self.next, line) {
            (Next::ChunkEnd, b"\r\n") => Next::ChunkSize,
            (Next::Trailer(_), b"\r\n") => Next::Nothing,
            (Next::Trailer(count @ ..MAX_TRAILERS), [.., b'\r', b'\n']) => Next::Trailer(count + 1),
            (Next::ChunkSize, [digit, ..]) if digit.is_ascii_hexdigit() => {
                match httparse::parse_chunk_size(line) {
                    Ok(Status::Complete((_, 0))) => Next::Trailer(0),
                    Ok(Status::Complete((_, size))) if size <= (self.max_bytes - self.bytes.len()) as u64 => {
                        Next::Chunk(size as usize)
                    }
                    Ok(Status::Complete(_)) => return Err(Problem::too_large(self.max_bytes)),
                    _ => return Err(malformed()),
                }
            }
            _ => return Err(malformed()),
        };
        Ok(Some((line.len(), next)))
    }

    fn copy(&mut self, input: &[u8], left: usize, more: fn(usize) -> Next, done: Next) -> (usize, Next) {
        let size = left.min(input.len());
        self.bytes.extend_from_slice(&input[..size]);
        (size, if size == left { done } else { more(left - size) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn chunks_give_the_same_body_at_any_split() {
        let wire = b"3;ext=1\r\nabc\r\nA\r\n0123456789\r\n0\r\nTrailer: x\r\n\r\nNEXT";
        for cut in 0..wire.len() {
            let mut body = Body::new(Framing::Chunked, 13);
            let first = body.consume(&wire[..cut]).unwrap();
            let second = body.consume(&wire[first..]).unwrap();
            assert!(body.is_complete());
            assert_eq!((&body.bytes[..], &wire[first + second..]), (&b"abc0123456789"[..], &b"NEXT"[..]));
        }
    }

    #[test]
    fn bad_chunks_are_refused() {
        let status = |wire: &[u8]| Body::new(Framing::Chunked, 13).consume(wire).unwrap_err().status;
        assert_eq!(status(b"\r\n"), 400);
        assert_eq!(status(b"3\nabc"), 400);
        assert_eq!(status(b"3\r\nabcd\r\n"), 400);
        assert_eq!(status(b"E\r\n"), 413);
        assert_eq!(status(b"FFFFFFFFFFFFFFFF\r\n"), 413);
    }
}
