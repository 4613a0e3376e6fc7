//! A disk in memory that can fill up and fail, and on which a power cut drops and tears whatever was not
//! synced.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard};

use crate::batch::SECTOR_BYTES;
use crate::disk::{Disk, DiskFile, Source, parent};

#[derive(Clone, Default)]
pub struct MemoryDisk {
    names: Arc<Mutex<Names>>,
    health: Arc<Mutex<Health>>,
}

/// What befalls a change to the disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mishap {
    /// It and all later ones do not happen, as if the process had ended there.
    Stop,
    /// It alone fails. A write is half done. A sync loses its sectors and, as on Linux, leaves them in the
    /// cache as if they were written.
    Fault,
}

#[derive(Default)]
struct Names {
    current: BTreeMap<PathBuf, MemoryFile>,
    synced: BTreeMap<PathBuf, MemoryFile>,
    directories: BTreeSet<PathBuf>,
}

#[derive(Default)]
struct Health {
    /// With the number of changes that come before it.
    planned: Option<(Mishap, usize)>,
    has_failed: bool,
    /// How much more the files may grow.
    room: Option<u64>,
}

#[derive(Clone)]
struct MemoryFile(Arc<Mutex<Contents>>, Arc<Mutex<Health>>);

#[derive(Default)]
struct Contents {
    cached: Vec<u8>,
    stored: Vec<u8>,
    /// The sectors that a sync writes.
    dirty: BTreeSet<usize>,
}

impl MemoryDisk {
    pub fn plan(&self, mishap: Mishap, after_changes: usize) {
        lock(&self.health).planned = Some((mishap, after_changes));
    }

    /// Calls off what is planned, and says whether anything has gone wrong since the last time.
    pub fn heal(&self) -> bool {
        let health = &mut *lock(&self.health);
        health.planned = None;
        std::mem::take(&mut health.has_failed)
    }

    pub fn has_failed(&self) -> bool {
        lock(&self.health).has_failed
    }

    pub fn room(&self) -> Option<u64> {
        lock(&self.health).room
    }

    pub fn set_room(&self, room: Option<u64>) {
        lock(&self.health).room = room;
    }

    /// Each file's name and bytes, as a reader would find them.
    pub fn files(&self) -> Vec<(PathBuf, Vec<u8>)> {
        lock(&self.names)
            .current
            .iter()
            .map(|(path, file)| (path.clone(), lock(&file.0).cached.clone()))
            .collect()
    }

    /// Cuts the power. `survives` decides for each unsynced sector, size and change of a name whether it
    /// reached the disk, so later writes may outlive earlier ones.
    pub fn cut_power(&self, mut survives: impl FnMut() -> bool) {
        let names = &mut *lock(&self.names);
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
            let contents = &mut *lock(&file.0);
            contents.store(&mut survives);
            contents.cached.clone_from(&contents.stored);
        }
    }

    fn change_names(&self) -> io::Result<MutexGuard<'_, Names>> {
        lock(&self.health).change().map_err(failure).map(|()| lock(&self.names))
    }
}

impl Health {
    fn change(&mut self) -> Result<(), Mishap> {
        match &mut self.planned {
            None => return Ok(()),
            Some((_, left @ 1..)) => *left -= 1,
            &mut Some((mishap, _)) => {
                (self.planned, self.has_failed) = (self.planned.filter(|_| mishap == Mishap::Stop), true);
                return Err(mishap);
            }
        }
        Ok(())
    }

    fn grow(&mut self, bytes: usize) -> io::Result<()> {
        let left = self.room.map(|room| room.checked_sub(bytes as u64).ok_or(ErrorKind::StorageFull));
        left.transpose().map(|room| self.room = room).map_err(io::Error::from)
    }
}

impl Contents {
    fn soil(&mut self, bytes: Range<usize>) {
        self.dirty.extend(bytes.start / SECTOR_BYTES..bytes.end.div_ceil(SECTOR_BYTES));
    }

    fn sector(&self, index: usize) -> Range<usize> {
        let [start, end] = [index, index + 1].map(|index| (index * SECTOR_BYTES).min(self.cached.len()));
        start..end
    }

    fn store(&mut self, mut succeeds: impl FnMut() -> bool) {
        for index in std::mem::take(&mut self.dirty) {
            let range = self.sector(index);
            if !range.is_empty() && succeeds() {
                self.stored.resize(self.stored.len().max(range.end), 0);
                self.stored[range.clone()].copy_from_slice(&self.cached[range]);
            }
        }
        if self.stored.len() != self.cached.len() && succeeds() {
            self.stored.resize(self.cached.len(), 0);
        }
    }
}

impl Disk for MemoryDisk {
    fn list(&self, directory: &Path) -> io::Result<Vec<String>> {
        let names = lock(&self.names);
        if !names.directories.contains(directory) {
            return Err(ErrorKind::NotFound.into());
        }
        // These are in order, so what is inside the directory follows it.
        let files = names.current.range(directory.to_owned()..).map(|(path, _)| path);
        let inside = files.take_while(|path| path.starts_with(directory)).chain(&names.directories);
        let inside = inside.filter(|path| parent(path) == directory);
        Ok(inside.filter_map(|path| Some(path.file_name()?.to_str()?.to_owned())).collect())
    }

    fn open(&self, path: &Path) -> io::Result<Box<dyn Source>> {
        Ok(Box::new(lock(&self.names).current.get(path).ok_or(ErrorKind::NotFound)?.clone()))
    }

    fn open_writable(&self, path: &Path) -> io::Result<Box<dyn DiskFile>> {
        let new = || MemoryFile(Arc::default(), self.health.clone());
        Ok(Box::new(self.change_names()?.current.entry(path.to_owned()).or_insert_with(new).clone()))
    }

    fn create_directory(&self, path: &Path) -> io::Result<()> {
        lock(&self.names).directories.insert(path.to_owned());
        Ok(())
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let mut names = self.change_names()?;
        let file = names.current.remove(from).ok_or(ErrorKind::NotFound)?;
        names.current.insert(to.to_owned(), file);
        Ok(())
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        Ok(self.change_names()?.current.remove(path).map(drop).ok_or(ErrorKind::NotFound)?)
    }

    fn sync_directory(&self, directory: &Path) -> io::Result<()> {
        let Names { current, synced, .. } = &mut *self.change_names()?;
        synced.retain(|path, _| parent(path) != directory);
        let inside = current.iter().filter(|(path, _)| parent(path) == directory);
        synced.extend(inside.map(|(path, file)| (path.clone(), file.clone())));
        Ok(())
    }
}

impl Source for MemoryFile {
    fn size(&self) -> io::Result<u64> {
        Ok(lock(&self.0).cached.len() as u64)
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let contents = lock(&self.0);
        let rest = contents.cached.get(offset as usize..).unwrap_or_default();
        let count = rest.len().min(buffer.len());
        buffer[..count].copy_from_slice(&rest[..count]);
        Ok(count)
    }
}

impl DiskFile for MemoryFile {
    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        let (contents, health) = (&mut *lock(&self.0), &mut *lock(&self.1));
        let outcome = health.change();
        let bytes = match outcome {
            Ok(()) => bytes,
            Err(Mishap::Fault) => &bytes[..bytes.len() / 2],
            Err(Mishap::Stop) => return Err(failure(Mishap::Stop)),
        };
        let range = offset as usize..offset as usize + bytes.len();
        health.grow(range.end.saturating_sub(contents.cached.len()))?;
        contents.cached.resize(contents.cached.len().max(range.end), 0);
        contents.cached[range.clone()].copy_from_slice(bytes);
        contents.soil(range);
        outcome.map_err(failure)
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        let (contents, health, size) = (&mut *lock(&self.0), &mut *lock(&self.1), size as usize);
        health.change().map_err(failure)?;
        health.grow(size.saturating_sub(contents.cached.len()))?;
        contents.soil(size..contents.cached.len());
        contents.cached.resize(size, 0);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let (contents, outcome) = (&mut *lock(&self.0), lock(&self.1).change());
        match outcome {
            Ok(()) => contents.store(|| true),
            Err(Mishap::Fault) => contents.dirty.clear(),
            Err(Mishap::Stop) => {}
        }
        outcome.map_err(failure)
    }

    fn forget_cache(&self) -> io::Result<()> {
        let contents = &mut *lock(&self.0);
        let mut truth = contents.stored.clone();
        truth.resize(contents.cached.len(), 0);
        for range in contents.dirty.iter().map(|&index| contents.sector(index)) {
            truth[range.clone()].copy_from_slice(&contents.cached[range]);
        }
        contents.cached = truth;
        Ok(())
    }
}

fn failure(mishap: Mishap) -> io::Error {
    io::Error::other(format!("a simulated mishap: {mishap:?}"))
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().expect("no user of the disk has panicked")
}
