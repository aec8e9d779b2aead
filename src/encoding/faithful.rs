//! Stops serde_json from writing what it would not read back the same.
//!
//! The checks sit between a value and the real serializer. So the value is walked once, and the
//! text is exactly what serde_json alone would write.

use std::cell::{Cell, RefCell};
use std::fmt::Display;
use std::hash::BuildHasher;

use hashbrown::DefaultHashBuilder;
use serde::ser::{self, Serialize, Serializer};

/// serde_json reads 127 levels. The rest are for a session's own JSON around a value.
const MAX_DEPTH: usize = 120;
/// Starts the names of the structs that serde_json writes as bare text, such as `RawValue`. Its
/// `Value` takes an object whose first key is such a name for one of those.
const PRIVATE: &str = "$serde_json::private::";

const NOT_FINITE: &str = "holds a float that is not finite, and JSON has no such number";
const SOME_NULL: &str = "holds a `Some` whose JSON is `null`, which would read back as `None`";
const TOO_DEEP: &str = "is nested over 120 levels deep, and might not read back";
const RESERVED: &str = "holds an object that starts with a key which serde_json reserves";
const REPEATED: &str = "holds an object with the same key twice; look for a flattened map or a tag";

/// The state of one value's checks.
#[derive(Default)]
pub(super) struct Checks {
    fault: Cell<Option<&'static str>>,
    /// The hashes of the keys of every object that is open, outermost first.
    keys: RefCell<Vec<u64>>,
    hasher: DefaultHashBuilder,
}

impl Checks {
    /// `value`, with a `Serialize` that fails if a check does.
    pub(super) fn on<T: Serialize + ?Sized>(&self, value: &T) -> impl Serialize {
        Checked(value, At { checks: self, depth: 0, role: Role::Plain })
    }

    /// The check that failed, in words that follow the value's name. They quote nothing of it.
    pub(super) fn fault(&self) -> Option<&'static str> {
        self.fault.get()
    }
}

/// A place in the value.
#[derive(Clone, Copy)]
struct At<'a> {
    checks: &'a Checks,
    /// How many arrays and objects are open around it.
    depth: usize,
    role: Role,
}

#[derive(Clone, Copy, PartialEq)]
enum Role {
    Plain,
    /// Its JSON is the whole of a `Some`'s.
    Some,
    /// It is the text of a raw value that is in a `Some`.
    SomeRaw,
    FirstKey,
    LaterKey,
}

impl At<'_> {
    fn is_key(self) -> bool {
        matches!(self.role, Role::FirstKey | Role::LaterKey)
    }

    fn with(self, role: Role) -> Self {
        Self { role, ..self }
    }

    fn refuse_if<E: ser::Error>(self, is_faulty: bool, fault: &'static str) -> Result<(), E> {
        if is_faulty {
            self.checks.fault.set(Some(fault));
            return Err(E::custom(fault));
        }
        Ok(())
    }

    fn null<E: ser::Error>(self) -> Result<(), E> {
        self.refuse_if(self.role == Role::Some, SOME_NULL)
    }

    fn text<E: ser::Error>(self, text: &str) -> Result<(), E> {
        if self.is_key() {
            self.checks.keys.borrow_mut().push(self.checks.hasher.hash_one(text));
        }
        self.refuse_if(self.role == Role::FirstKey && text.starts_with(PRIVATE), RESERVED)?;
        self.refuse_if(self.role == Role::SomeRaw && text == "null", SOME_NULL)
    }

    /// The place inside an array or object that opens here.
    fn inside<E: ser::Error>(self) -> Result<Self, E> {
        self.refuse_if(self.depth >= MAX_DEPTH, TOO_DEEP)?;
        Ok(Self { depth: self.depth + 1, role: Role::Plain, ..self })
    }

    /// The place inside the object, with the variant's name for its one key, that opens here.
    fn inside_variant<E: ser::Error>(self, variant: &str) -> Result<Self, E> {
        self.refuse_if(variant.starts_with(PRIVATE), RESERVED)?;
        self.inside()
    }
}

/// A value, or the serializer that it is given, and its place.
struct Checked<'a, T>(T, At<'a>);

impl<T: Serialize + ?Sized> Serialize for Checked<'_, &T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.0.serialize(Checked(serializer, self.1))
    }
}

macro_rules! unchecked {
    ($($method:ident: $type:ty),*) => {$(
        fn $method(self, value: $type) -> Result<S::Ok, S::Error> {
            self.0.$method(value)
        }
    )*};
}

impl<'a, S: Serializer> Serializer for Checked<'a, S> {
    type Ok = S::Ok;
    type Error = S::Error;
    type SerializeSeq = Checked<'a, S::SerializeSeq>;
    type SerializeTuple = Checked<'a, S::SerializeTuple>;
    type SerializeTupleStruct = Checked<'a, S::SerializeTupleStruct>;
    type SerializeTupleVariant = Checked<'a, S::SerializeTupleVariant>;
    type SerializeMap = Object<'a, S::SerializeMap>;
    type SerializeStruct = Object<'a, S::SerializeStruct>;
    type SerializeStructVariant = Object<'a, S::SerializeStructVariant>;

    unchecked! {
        serialize_bool: bool,
        serialize_i8: i8, serialize_i16: i16, serialize_i32: i32, serialize_i64: i64,
        serialize_u8: u8, serialize_u16: u16, serialize_u32: u32, serialize_u64: u64,
        serialize_i128: i128, serialize_u128: u128
    }

    fn serialize_f32(self, value: f32) -> Result<S::Ok, S::Error> {
        self.1.refuse_if(!value.is_finite(), NOT_FINITE)?;
        self.0.serialize_f32(value)
    }

    fn serialize_f64(self, value: f64) -> Result<S::Ok, S::Error> {
        self.1.refuse_if(!value.is_finite(), NOT_FINITE)?;
        self.0.serialize_f64(value)
    }

    fn serialize_char(self, value: char) -> Result<S::Ok, S::Error> {
        self.serialize_str(value.encode_utf8(&mut [0; 4]))
    }

    fn serialize_str(self, value: &str) -> Result<S::Ok, S::Error> {
        self.1.text(value)?;
        self.0.serialize_str(value)
    }

    fn collect_str<T: Display + ?Sized>(self, value: &T) -> Result<S::Ok, S::Error> {
        match self.1.is_key() {
            true => self.serialize_str(&value.to_string()),
            false => self.0.collect_str(value),
        }
    }

    fn serialize_bytes(self, value: &[u8]) -> Result<S::Ok, S::Error> {
        self.1.inside()?;
        self.0.serialize_bytes(value)
    }

    fn serialize_none(self) -> Result<S::Ok, S::Error> {
        self.1.null()?;
        self.0.serialize_none()
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Result<S::Ok, S::Error> {
        let at = if self.1.is_key() { self.1 } else { self.1.with(Role::Some) };
        self.0.serialize_some(&Checked(value, at))
    }

    fn serialize_unit(self) -> Result<S::Ok, S::Error> {
        self.1.null()?;
        self.0.serialize_unit()
    }

    fn serialize_unit_struct(self, name: &'static str) -> Result<S::Ok, S::Error> {
        self.1.null()?;
        self.0.serialize_unit_struct(name)
    }

    fn serialize_unit_variant(
        self,
        name: &'static str,
        index: u32,
        variant: &'static str,
    ) -> Result<S::Ok, S::Error> {
        self.1.text(variant)?;
        self.0.serialize_unit_variant(name, index, variant)
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(
        self,
        name: &'static str,
        value: &T,
    ) -> Result<S::Ok, S::Error> {
        self.0.serialize_newtype_struct(name, &Checked(value, self.1))
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        name: &'static str,
        index: u32,
        variant: &'static str,
        value: &T,
    ) -> Result<S::Ok, S::Error> {
        let at = self.1.inside_variant(variant)?;
        self.0.serialize_newtype_variant(name, index, variant, &Checked(value, at))
    }

    fn serialize_seq(self, len: Option<usize>) -> Result<Self::SerializeSeq, S::Error> {
        Ok(Checked(self.0.serialize_seq(len)?, self.1.inside()?))
    }

    fn serialize_tuple(self, len: usize) -> Result<Self::SerializeTuple, S::Error> {
        Ok(Checked(self.0.serialize_tuple(len)?, self.1.inside()?))
    }

    fn serialize_tuple_struct(
        self,
        name: &'static str,
        len: usize,
    ) -> Result<Self::SerializeTupleStruct, S::Error> {
        Ok(Checked(self.0.serialize_tuple_struct(name, len)?, self.1.inside()?))
    }

    fn serialize_tuple_variant(
        self,
        name: &'static str,
        index: u32,
        variant: &'static str,
        len: usize,
    ) -> Result<Self::SerializeTupleVariant, S::Error> {
        let at = self.1.inside_variant(variant)?.inside()?;
        Ok(Checked(self.0.serialize_tuple_variant(name, index, variant, len)?, at))
    }

    fn serialize_map(self, len: Option<usize>) -> Result<Self::SerializeMap, S::Error> {
        Ok(Object::new(self.0.serialize_map(len)?, self.1.inside()?))
    }

    fn serialize_struct(
        self,
        name: &'static str,
        len: usize,
    ) -> Result<Self::SerializeStruct, S::Error> {
        let inner = self.0.serialize_struct(name, len)?;
        if !name.starts_with(PRIVATE) {
            return Ok(Object::new(inner, self.1.inside()?));
        }
        // No object is written: only the text of its one field.
        let role = if self.1.role == Role::Some { Role::SomeRaw } else { Role::Plain };
        Ok(Object { next_key: Role::Plain, ..Object::new(inner, self.1.with(role)) })
    }

    fn serialize_struct_variant(
        self,
        name: &'static str,
        index: u32,
        variant: &'static str,
        len: usize,
    ) -> Result<Self::SerializeStructVariant, S::Error> {
        let at = self.1.inside_variant(variant)?.inside()?;
        Ok(Object::new(self.0.serialize_struct_variant(name, index, variant, len)?, at))
    }
}

macro_rules! arrays {
    ($($trait:ident::$method:ident),*) => {$(
        impl<S: ser::$trait> ser::$trait for Checked<'_, S> {
            type Ok = S::Ok;
            type Error = S::Error;

            fn $method<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), S::Error> {
                self.0.$method(&Checked(value, self.1))
            }

            fn end(self) -> Result<S::Ok, S::Error> {
                self.0.end()
            }
        }
    )*};
}

arrays! {
    SerializeSeq::serialize_element,
    SerializeTuple::serialize_element,
    SerializeTupleStruct::serialize_field,
    SerializeTupleVariant::serialize_field
}

/// An object that is being written.
struct Object<'a, S> {
    inner: S,
    /// The place of its values.
    at: At<'a>,
    next_key: Role,
    /// Where its own keys start in [`Checks::keys`].
    start: usize,
}

impl<'a, S> Object<'a, S> {
    fn new(inner: S, at: At<'a>) -> Self {
        Self { inner, at, next_key: Role::FirstKey, start: at.checks.keys.borrow().len() }
    }

    fn key(&mut self) -> At<'a> {
        self.at.with(std::mem::replace(&mut self.next_key, Role::LaterKey))
    }

    /// The hashes are of 64 bits and randomly seeded, so equal ones are taken for equal keys.
    fn close<E: ser::Error>(self) -> Result<S, E> {
        let mut keys = self.at.checks.keys.borrow_mut();
        let own = keys.get_mut(self.start..).unwrap_or_default();
        own.sort_unstable();
        self.at.refuse_if(own.windows(2).any(|pair| pair[0] == pair[1]), REPEATED)?;
        keys.truncate(self.start);
        Ok(self.inner)
    }
}

impl<S: ser::SerializeMap> ser::SerializeMap for Object<'_, S> {
    type Ok = S::Ok;
    type Error = S::Error;

    fn serialize_key<T: Serialize + ?Sized>(&mut self, key: &T) -> Result<(), S::Error> {
        let at = self.key();
        self.inner.serialize_key(&Checked(key, at))
    }

    fn serialize_value<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), S::Error> {
        self.inner.serialize_value(&Checked(value, self.at))
    }

    fn end(self) -> Result<S::Ok, S::Error> {
        self.close()?.end()
    }
}

macro_rules! structs {
    ($($trait:ident),*) => {$(
        impl<S: ser::$trait> ser::$trait for Object<'_, S> {
            type Ok = S::Ok;
            type Error = S::Error;

            fn serialize_field<T: Serialize + ?Sized>(
                &mut self,
                key: &'static str,
                value: &T,
            ) -> Result<(), S::Error> {
                self.key().text(key)?;
                self.inner.serialize_field(key, &Checked(value, self.at))
            }

            fn end(self) -> Result<S::Ok, S::Error> {
                self.close()?.end()
            }
        }
    )*};
}

structs!(SerializeStruct, SerializeStructVariant);
