//! What changes a segment that is closed: archiving, erasure and removal. Each file changes atomically.

use std::collections::BTreeSet;
use std::io::Write;
use std::path::Path;

use crate::batch::{self, Batch, Header};
use crate::disk::parent;
use crate::draft::{self, Draft};
use crate::error::{AtPath, Error, Flaw};
use crate::log::Log;
use crate::packed::Packer;
use crate::position::{Position, ShardNumber};
use crate::record;
use crate::remnant::{Kept, Remnant, RemnantWriter};
use crate::segment::{Form, Segment, split_name};

impl Log {
    /// Puts a compressed copy of a plain segment into the archive, if there is one.
    pub fn archive(&self, shard: ShardNumber, segment: &Segment) -> Result<(), Error> {
        let Some(path) = self.archived_path(shard, segment.start) else { return Ok(()) };
        self.disk.create_directory(parent(&path)).at(parent(&path))?;
        self.copy(segment, &Segment { start: segment.start, form: Form::Archived, path }, &BTreeSet::new())
    }

    /// Renames the archived segments of a history that a restore has abandoned, so that they are neither read
    /// nor overwritten, and gives their number. A mere copy of a segment that the log still has is removed.
    pub fn set_abandoned_aside(&self, shard: ShardNumber, mark: u64) -> Result<usize, Error> {
        let (files, cut) = self.files(shard)?;
        let sum = |file: &Segment| {
            let mut crc = crc32fast::Hasher::new();
            let add = |batch: &[u8]| {
                crc.update(batch);
                Ok(())
            };
            self.each_batch(file, &BTreeSet::new(), add).ok().map(|()| crc.finalize())
        };
        let mut count = 0;
        for file in files.iter().filter(|file| file.form == Form::Archived && file.start >= cut) {
            let own = files.iter().find(|own| own.form == Form::Plain && own.start == file.start);
            if own.and_then(sum).is_some_and(|own| Some(own) == sum(file)) {
                self.disk.remove(&file.path).at(&file.path)?;
            } else {
                self.disk
                    .rename(&file.path, &file.path.with_extension(format!("zst.abandoned-{mark}")))
                    .at(&file.path)?;
                count += 1;
            }
            self.disk.sync_directory(parent(&file.path)).at(&file.path)?;
        }
        Ok(count)
    }

    /// Overwrites these records' payloads in every file that has them. None may be in the last segment.
    /// Torn writes and drafts may hold a copy anywhere, so they go.
    pub fn erase(&self, shard: ShardNumber, records: &BTreeSet<Position>) -> Result<(), Error> {
        self.remove_where(shard, |name| name.ends_with(".torn") || name.ends_with(draft::SUFFIX))?;
        let (files, _) = self.files(shard)?;
        for (index, file) in files.iter().enumerate() {
            // Files of different forms may overlap, so only a file's own size says what it has.
            let next =
                files[index + 1..].iter().find(|other| other.form == file.form && other.start > file.start);
            let first = records.range(file.start..next.map_or(Position(u64::MAX), |next| next.start)).next();
            let Some(&first) = first.filter(|_| next.is_some() || file.form != Form::Plain) else { continue };
            match file.form {
                _ if first - file.start >= file.open(self).and_then(|it| it.size()).at(&file.path)? => {}
                Form::Plain | Form::Archived => self.copy(file, file, records)?,
                Form::Remnant => self.erase_in_remnant(shard, file, records)?,
            }
        }
        Ok(())
    }

    /// Removes what the latest base has made needless, and the drafts that a crash left.
    pub fn sweep(&self, shard: ShardNumber, remnants: &BTreeSet<&Path>) -> Result<(), Error> {
        let (cut, directory) = (self.cut(shard)?, self.shard_directory(shard));
        self.remove_where(shard, |name| match split_name(name) {
            _ if name.ends_with(draft::SUFFIX) => true,
            Some((_, rest)) if rest.ends_with(".kept") => !remnants.contains(&*directory.join(name)),
            Some((start, rest)) => {
                start < cut && (matches!(rest, ".seg" | ".base") || rest.ends_with(".torn"))
            }
            None => false,
        })
    }

    /// Of the archive, only drafts are ever removed.
    fn remove_where(&self, shard: ShardNumber, is_meant: impl Fn(&str) -> bool) -> Result<(), Error> {
        let remove = |directory: &Path, is_meant: &dyn Fn(&str) -> bool| {
            let names = self.disk.list(directory)?;
            names
                .iter()
                .filter(|name| is_meant(name))
                .try_for_each(|name| self.disk.remove(&directory.join(name)))?;
            self.disk.sync_directory(directory)
        };
        if let Some(archive) = self.archive_directory(shard).filter(|archive| self.disk.list(archive).is_ok())
        {
            remove(&archive, &|name| name.ends_with(draft::SUFFIX)).at(&archive)?;
        }
        let directory = self.shard_directory(shard);
        remove(&directory, &is_meant).at(&directory)
    }

    fn copy(&self, from: &Segment, to: &Segment, erased: &BTreeSet<Position>) -> Result<(), Error> {
        let mut draft = Draft::create(&*self.disk, &to.path).at(&to.path)?;
        if to.form == Form::Archived {
            let mut packer = Packer::new(&mut draft).at(&to.path)?;
            self.each_batch(from, erased, |batch| packer.write_all(batch).at(&to.path))?;
            packer.finish().at(&to.path)?;
        } else {
            self.each_batch(from, erased, |batch| draft.write_all(batch).at(&to.path))?;
        }
        draft.commit(&to.path).at(&to.path)
    }

    /// A batch is checked before it gets a new CRC, so that an erasure hides no damage.
    fn each_batch(
        &self,
        segment: &Segment,
        erased: &BTreeSet<Position>,
        mut take: impl FnMut(&[u8]) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let (file, path) = (segment.open(self).at(&segment.path)?, &segment.path);
        let (mut offset, size) = (0, file.size().at(path)?);
        while offset < size {
            let damage = |flaw| Error::Damaged { path: path.clone(), offset, flaw };
            let header = match Header::parse(&file.read_exactly(offset, batch::HEADER_BYTES as u64).at(path)?)
            {
                Err(Flaw::NoBatch) if file.first_used(offset).at(path)?.is_none() => return Ok(()),
                header => header.map_err(damage)?,
            };
            let mut bytes = file.read_exactly(offset, header.total_bytes.into()).at(path)?;
            let records = Batch::check(header, &bytes).map_err(damage)?.records();
            let targets: Vec<_> =
                records.map(|(position, _)| position).filter(|it| erased.contains(it)).collect();
            for &position in &targets {
                record::erase(&mut bytes[(position - header.position) as usize..], self.id(), position);
            }
            if !targets.is_empty() {
                header.seal(&mut bytes);
            }
            take(&bytes)?;
            offset += bytes.len() as u64;
        }
        Ok(())
    }

    /// Its hash stays, and so does its name.
    fn erase_in_remnant(
        &self,
        shard: ShardNumber,
        file: &Segment,
        erased: &BTreeSet<Position>,
    ) -> Result<(), Error> {
        let (old, mut new) = (Remnant::open(self, file)?, RemnantWriter::create(self, shard, file.start)?);
        let hash = old.each(|Kept { position, number, .. }, record| {
            let mut bytes = record.bytes().to_vec();
            if erased.contains(&position) {
                record::erase(&mut bytes, self.id(), position);
            }
            new.add(position, number, &record::Record::parse(&bytes).expect("an erasure changes no length"))
        })?;
        file.check_name(self, shard, &hash)?;
        new.finish(old.end, old.oldest_subject).map(drop)
    }
}
