//! How events become a record's fields, and come back.

use rkyv::Archived;
use rkyv::boxed::ArchivedBox;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DecodeError {
    #[error("a record has kind {0} and version {1}, which a later release wrote")]
    Unknown(u8, u8),
    #[error("a record of kind {0} is malformed")]
    Malformed(u8),
}

macro_rules! events {
    ($($(#[$doc:meta])* $kind:literal $name:ident $(<$life:lifetime>)? {
        $($(#[$attribute:meta])* $field:ident: $type:ty,)*
    })*) => {
        $($(#[$doc])*
        #[derive(Archive, Serialize, Clone, Copy, Debug, PartialEq, Eq)]
        pub struct $name $(<$life>)? {
            $($(#[$attribute])* pub $field: $type,)*
        }

        impl$(<$life>)? $name $(<$life>)? {
            pub const KIND: u8 = $kind;

            fn encode(self, out: &mut Vec<u8>) {
                rkyv::api::low::to_bytes_in_with_alloc::<_, _, Failure>(&self, out, SubAllocator::empty())
                    .expect("these fields need no scratch space");
            }
        }

        impl<'a> From<$name $(<$life>)?> for Event<'a> {
            fn from(event: $name $(<$life>)?) -> Self {
                Self::$name(event)
            }
        })*

        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Event<'a> {
            $($name($name $(<$life>)?),)*
        }

        impl<'a> Event<'a> {
            /// Each kind with its name, and its fields' names and types.
            pub const LAYOUTS: &'static [(u8, &'static str, &'static [(&'static str, &'static str)])] =
                &[$(($kind, stringify!($name), &[$((stringify!($field), stringify!($type)),)*]),)*];

            #[inline(always)]
            pub fn record_type(&self) -> RecordType {
                RecordType { kind: match self { $(Self::$name(_) => $name::KIND,)* }, version: 1 }
            }

            #[inline(always)]
            pub fn encode(&self, out: &mut Vec<u8>) {
                match *self {
                    $(Self::$name(event) => event.encode(out),)*
                }
            }

            /// Who caused it, for the kinds that say so.
            pub fn actor(&self) -> Option<u64> {
                match *self {
                    $(Self::$name(_event) => None$(.or(field_if_actor!(_event, $field)))*,)*
                }
            }

            pub fn decode(record: &Record<'a>) -> Result<Self, DecodeError> {
                let RecordType { kind, version } = record.record_type;
                match (kind, version) {
                    $(($kind, 1) => {
                        let stored = rkyv::api::low::access::<Archived<$name $(<$life>)?>, Failure>(record.fields)
                            .map_err(|_| DecodeError::Malformed(kind))?;
                        Ok(Self::$name($name { $($field: Field::read(&stored.$field).ok_or(DecodeError::Malformed(kind))?,)* }))
                    })*
                    _ => Err(DecodeError::Unknown(kind, version)),
                }
            }
        }
    };
}

macro_rules! field_if_actor {
    ($event:ident, actor) => {
        Some($event.actor)
    };
    ($event:ident, $other:ident) => {
        None
    };
}

/// A one-byte code. The numbers are the format, so the order of the names is free.
macro_rules! codes {
    ($($name:ident { $($constant:ident = $code:literal $text:literal,)* })*) => {$(
        #[derive(Archive, Serialize, Clone, Copy, Debug, PartialEq, Eq)]
        pub struct $name(u8);

        impl $name {
            $(pub const $constant: Self = Self($code);)*

            pub fn name(self) -> &'static str {
                match self.0 {
                    $($code => $text,)*
                    _ => "",
                }
            }
        }

        impl Field<'_, Archived<$name>> for $name {
            fn read(stored: &Archived<$name>) -> Option<Self> {
                Some(Self(stored.0)).filter(|code| !code.name().is_empty())
            }
        }
    )*};
}

/// Reads a field in place.
pub trait Field<'a, Stored>: Sized {
    fn read(stored: &'a Stored) -> Option<Self>;
}

impl<'a, T: ?Sized + rkyv::traits::ArchivePointee> Field<'a, ArchivedBox<T>> for &'a T {
    fn read(stored: &'a ArchivedBox<T>) -> Option<Self> {
        Some(stored.get())
    }
}

macro_rules! plain_fields {
    ($($type:ty),*) => {$(
        impl Field<'_, Archived<$type>> for $type {
            fn read(stored: &Archived<$type>) -> Option<Self> {
                Some(Self::from(*stored))
            }
        }
    )*};
}

plain_fields!(bool, u32, u64, [u8; 16], [u8; 32], [u8; 64]);
