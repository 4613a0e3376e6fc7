//! The narrow, blocking view of a file system that the log needs.

use std::fs::{self, File, OpenOptions};
use std::io;
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt};
use std::path::Path;

pub trait Disk: Send + Sync {
    /// The names in a directory, in any order.
    fn list(&self, directory: &Path) -> io::Result<Vec<String>>;
    fn open(&self, path: &Path) -> io::Result<Box<dyn Source>>;
    /// Opens a file for writing, and creates it if it is missing.
    fn open_writable(&self, path: &Path) -> io::Result<Box<dyn DiskFile>>;
    fn create_directory(&self, path: &Path) -> io::Result<()>;
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;
    fn remove(&self, path: &Path) -> io::Result<()>;
    fn sync_directory(&self, path: &Path) -> io::Result<()>;
}

pub trait Source: Send {
    fn size(&self) -> io::Result<u64>;
    /// Fills the buffer unless the file ends first, and returns the number of bytes read.
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize>;

    /// The length may come from damaged bytes.
    fn read_exactly(&self, offset: u64, length: u64) -> io::Result<Vec<u8>> {
        let is_inside = offset.saturating_add(length) <= self.size()?;
        let mut bytes = vec![0; if is_inside { length as usize } else { 0 }];
        match self.read_at(&mut bytes, offset)? as u64 == length {
            true => Ok(bytes),
            false => Err(invalid(format!("it is cut short after offset {offset}"))),
        }
    }

    fn each_part(&self, take: &mut dyn FnMut(&[u8]) -> io::Result<()>) -> io::Result<()> {
        let (mut buffer, mut offset) = (vec![0; 256 * 1024], 0);
        while let count @ 1.. = self.read_at(&mut buffer, offset)? {
            take(&buffer[..count])?;
            offset += count as u64;
        }
        Ok(())
    }

    /// The offset of the first byte from `offset` on that is not zero.
    fn first_used(&self, mut offset: u64) -> io::Result<Option<u64>> {
        let mut buffer = vec![0; 256 * 1024];
        loop {
            let count = self.read_at(&mut buffer, offset)?;
            match buffer[..count].iter().position(|&byte| byte != 0) {
                None if count > 0 => offset += count as u64,
                found => return Ok(found.map(|index| offset + index as u64)),
            }
        }
    }
}

pub trait DiskFile: Source {
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()>;
    fn truncate(&self, size: u64) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
    /// Drops what the cache takes to be on the disk already, so that reads show whether it is.
    fn forget_cache(&self) -> io::Result<()>;
}

/// The operating system's file system. Only the owner can read what it creates.
pub struct OsDisk;

impl Disk for OsDisk {
    fn list(&self, directory: &Path) -> io::Result<Vec<String>> {
        fs::read_dir(directory)?.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned())).collect()
    }

    fn open(&self, path: &Path) -> io::Result<Box<dyn Source>> {
        Ok(Box::new(File::open(path)?))
    }

    fn open_writable(&self, path: &Path) -> io::Result<Box<dyn DiskFile>> {
        let mut options = OpenOptions::new();
        Ok(Box::new(options.read(true).write(true).create(true).mode(0o600).open(path)?))
    }

    fn create_directory(&self, path: &Path) -> io::Result<()> {
        if path.is_dir() {
            return Ok(());
        }
        self.create_directory(parent(path))?;
        fs::DirBuilder::new().mode(0o700).create(path)?;
        self.sync_directory(parent(path))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::rename(from, to)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        fs::remove_file(path)
    }

    fn sync_directory(&self, path: &Path) -> io::Result<()> {
        File::open(path)?.sync_all()
    }
}

impl Source for File {
    fn size(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let mut filled = 0;
        while filled < buffer.len() {
            match FileExt::read_at(self, &mut buffer[filled..], offset + filled as u64) {
                Ok(0) => break,
                Ok(count) => filled += count,
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(filled)
    }
}

impl DiskFile for File {
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.write_all_at(bytes, offset)
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        self.set_len(size)
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_all()
    }

    fn forget_cache(&self) -> io::Result<()> {
        Ok(rustix::fs::fadvise(self, 0, None, rustix::fs::Advice::DontNeed)?)
    }
}

pub(crate) fn invalid(why: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, why.into())
}

pub(crate) fn parent(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}
