//! A disk in memory on which a power cut drops and tears whatever was not synced.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard};

use crate::batch::SECTOR_BYTES;
use crate::disk::{Disk, DiskFile, Source, parent};

#[derive(Clone, Default)]
pub struct MemoryDisk(Arc<Mutex<Names>>);

#[derive(Default)]
struct Names {
    current: BTreeMap<PathBuf, MemoryFile>,
    synced: BTreeMap<PathBuf, MemoryFile>,
    directories: BTreeSet<PathBuf>,
    /// How many more changes of names, and syncs of them, succeed.
    fuse: Option<usize>,
}

#[derive(Clone, Default)]
struct MemoryFile(Arc<Mutex<Contents>>);

#[derive(Default)]
struct Contents {
    current: Vec<u8>,
    synced: Vec<u8>,
}

impl Names {
    fn burn(&mut self) -> io::Result<()> {
        self.fuse = self.fuse.map(|left| left.checked_sub(1).ok_or(io::ErrorKind::Other)).transpose()?;
        Ok(())
    }
}

impl MemoryDisk {
    /// Stops whoever uses the disk after this many operations on names, until the power is cut.
    pub fn fail_after(&self, operations: usize) {
        lock(&self.0).fuse = Some(operations);
    }

    /// Cuts the power. `survives` decides for each unsynced sector, and each change of a name, whether it reached the disk.
    pub fn cut_power(&self, mut survives: impl FnMut() -> bool) {
        let names = &mut *lock(&self.0);
        names.fuse = None;
        for path in names.current.keys().chain(names.synced.keys()).cloned().collect::<BTreeSet<_>>() {
            let [new, old] = [&names.current, &names.synced].map(|files| files.get(&path).cloned());
            let is_same =
                new.as_ref().zip(old.as_ref()).is_some_and(|(new, old)| Arc::ptr_eq(&new.0, &old.0));
            if !is_same && !survives() {
                names.current.remove(&path);
                names.current.extend(old.map(|old| (path, old)));
            }
        }
        names.synced = names.current.clone();
        for file in names.current.values() {
            let Contents { current, synced } = &mut *lock(&file.0);
            for (index, sector) in current.chunks(SECTOR_BYTES).enumerate() {
                let range = index * SECTOR_BYTES..index * SECTOR_BYTES + sector.len();
                if synced.get(range.clone()) != Some(sector) && survives() {
                    synced.resize(synced.len().max(range.end), 0);
                    synced[range].copy_from_slice(sector);
                }
            }
            current.clone_from(synced);
        }
    }
}

impl Disk for MemoryDisk {
    fn list(&self, directory: &Path) -> io::Result<Vec<String>> {
        let names = lock(&self.0);
        if !names.directories.contains(directory) {
            return Err(io::ErrorKind::NotFound.into());
        }
        let inside = names.current.keys().chain(&names.directories).filter(|path| parent(path) == directory);
        Ok(inside.filter_map(|path| Some(path.file_name()?.to_str()?.to_owned())).collect())
    }

    fn open(&self, path: &Path) -> io::Result<Box<dyn Source>> {
        Ok(Box::new(lock(&self.0).current.get(path).ok_or(io::ErrorKind::NotFound)?.clone()))
    }

    fn open_writable(&self, path: &Path) -> io::Result<Box<dyn DiskFile>> {
        lock(&self.0).burn()?;
        Ok(Box::new(lock(&self.0).current.entry(path.to_owned()).or_default().clone()))
    }

    fn create_directory(&self, path: &Path) -> io::Result<()> {
        lock(&self.0).directories.insert(path.to_owned());
        Ok(())
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let mut names = lock(&self.0);
        names.burn()?;
        let file = names.current.remove(from).ok_or(io::ErrorKind::NotFound)?;
        names.current.insert(to.to_owned(), file);
        Ok(())
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        lock(&self.0).burn()?;
        Ok(lock(&self.0).current.remove(path).map(drop).ok_or(io::ErrorKind::NotFound)?)
    }

    fn sync_directory(&self, directory: &Path) -> io::Result<()> {
        lock(&self.0).burn()?;
        let Names { current, synced, .. } = &mut *lock(&self.0);
        synced.retain(|path, _| parent(path) != directory);
        let inside = current.iter().filter(|(path, _)| parent(path) == directory);
        synced.extend(inside.map(|(path, file)| (path.clone(), file.clone())));
        Ok(())
    }
}

impl Source for MemoryFile {
    fn size(&self) -> io::Result<u64> {
        Ok(lock(&self.0).current.len() as u64)
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let contents = lock(&self.0);
        let rest = contents.current.get(offset as usize..).unwrap_or_default();
        let count = rest.len().min(buffer.len());
        buffer[..count].copy_from_slice(&rest[..count]);
        Ok(count)
    }
}

impl DiskFile for MemoryFile {
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        let current = &mut lock(&self.0).current;
        let end = offset as usize + bytes.len();
        current.resize(current.len().max(end), 0);
        current[offset as usize..end].copy_from_slice(bytes);
        Ok(())
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        lock(&self.0).current.resize(size as usize, 0);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let Contents { current, synced } = &mut *lock(&self.0);
        synced.clone_from(current);
        Ok(())
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().expect("no user of the disk has panicked")
}
