//! Bounds on decoding. Without them, serde follows a recursive type until the stack overflows, and
//! iterates over any number of elements that take no bytes.

use std::cell::Cell;
use std::fmt;

use serde::de::value::U32Deserializer;
use serde::de::{
    DeserializeSeed, Deserializer, EnumAccess, Error, MapAccess, SeqAccess, VariantAccess, Visitor,
};

use super::{MAX_DEPTH, TypeError};

/// A message may hold this many values for each of its bytes, and [`SPARE_VALUES`] more.
const VALUES_PER_BYTE: usize = 16;
const SPARE_VALUES: usize = 4096;

/// How many more values one decoding may read, and why it was stopped.
pub(super) struct Budget {
    values: Cell<usize>,
    fault: Cell<Option<TypeError>>,
}

impl Budget {
    #[inline]
    pub fn new(length: usize) -> Self {
        let values = length.saturating_mul(VALUES_PER_BYTE).saturating_add(SPARE_VALUES);
        Self { values: Cell::new(values), fault: Cell::new(None) }
    }

    #[inline]
    pub fn guard<X>(&self, inner: X) -> Guard<'_, X> {
        Guard { inner, budget: self, depth: 0 }
    }

    /// The cause of a failure, if a guard saw it. The format's own errors cannot carry a cause.
    pub fn fault(&self) -> Option<TypeError> {
        self.fault.take()
    }

    #[cold]
    fn stop<E: Error>(&self, fault: TypeError) -> E {
        let error = E::custom(&fault);
        self.fault.set(Some(fault));
        error
    }
}

/// Wraps a serde deserializer, visitor or accessor to enforce the budget, and wraps everything that
/// the inner part creates.
pub(super) struct Guard<'b, X> {
    inner: X,
    budget: &'b Budget,
    depth: usize,
}

impl<'b, X> Guard<'b, X> {
    #[inline]
    fn wrap<Y>(&self, inner: Y) -> Guard<'b, Y> {
        Guard { inner, budget: self.budget, depth: self.depth }
    }

    /// Charges the budget for one value, one level deeper.
    #[inline]
    fn enter<V, E: Error>(&self, visitor: V) -> Result<Guard<'b, V>, E> {
        let Self { budget, depth, .. } = *self;
        match budget.values.get().checked_sub(1) {
            Some(left) if depth < MAX_DEPTH => budget.values.set(left),
            _ => return Err(budget.stop(TypeError::TooComplex)),
        }
        Ok(Guard { inner: visitor, budget, depth: depth + 1 })
    }
}

macro_rules! enter {
    ($($method:ident($($name:ident: $type:ty),*))*) => {$(
        #[inline]
        fn $method<V: Visitor<'de>>(self, $($name: $type,)* visitor: V) -> Result<V::Value, X::Error> {
            let visitor = self.enter(visitor)?;
            self.inner.$method($($name,)* visitor)
        }
    )*};
}

type Names = &'static [&'static str];

impl<'de, X: Deserializer<'de>> Deserializer<'de> for Guard<'_, X> {
    type Error = X::Error;

    enter! {
        deserialize_any() deserialize_ignored_any() deserialize_identifier() deserialize_bool()
        deserialize_i8() deserialize_i16() deserialize_i32() deserialize_i64() deserialize_i128()
        deserialize_u8() deserialize_u16() deserialize_u32() deserialize_u64() deserialize_u128()
        deserialize_f32() deserialize_f64() deserialize_char() deserialize_str()
        deserialize_string() deserialize_bytes() deserialize_byte_buf() deserialize_option()
        deserialize_unit() deserialize_seq() deserialize_map() deserialize_tuple(length: usize)
        deserialize_unit_struct(name: &'static str) deserialize_newtype_struct(name: &'static str)
        deserialize_tuple_struct(name: &'static str, length: usize)
        deserialize_struct(name: &'static str, fields: Names)
        deserialize_enum(name: &'static str, variants: Names)
    }

    fn is_human_readable(&self) -> bool {
        self.inner.is_human_readable()
    }
}

macro_rules! plain {
    ($($method:ident($($type:ty)?))*) => {$(plain!(@one $method $(value: $type)?);)*};
    (@one $method:ident $($value:ident: $type:ty)?) => {
        #[inline]
        fn $method<E: Error>(self $(, $value: $type)?) -> Result<X::Value, E> {
            self.inner.$method($($value)?)
        }
    };
}

macro_rules! nested {
    ($($method:ident($part:ident))*) => {$(
        #[inline]
        fn $method<A: $part<'de>>(self, part: A) -> Result<X::Value, A::Error> {
            let part = self.wrap(part);
            self.inner.$method(part)
        }
    )*};
}

impl<'de, X: Visitor<'de>> Visitor<'de> for Guard<'_, X> {
    type Value = X::Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.inner.expecting(f)
    }

    plain! {
        visit_bool(bool) visit_i8(i8) visit_i16(i16) visit_i32(i32) visit_i64(i64) visit_i128(i128)
        visit_u8(u8) visit_u16(u16) visit_u32(u32) visit_u64(u64) visit_u128(u128) visit_f32(f32)
        visit_f64(f64) visit_char(char) visit_str(&str) visit_borrowed_str(&'de str)
        visit_bytes(&[u8]) visit_borrowed_bytes(&'de [u8]) visit_none() visit_unit()
    }

    nested! {
        visit_some(Deserializer) visit_newtype_struct(Deserializer) visit_seq(SeqAccess)
        visit_map(MapAccess) visit_enum(EnumAccess)
    }
}

impl<'de, X: DeserializeSeed<'de>> DeserializeSeed<'de> for Guard<'_, X> {
    type Value = X::Value;

    nested! { deserialize(Deserializer) }
}

/// Sequences and maps give no size hint, so a collection grows only by the elements that really
/// arrive.
impl<'de, X: SeqAccess<'de>> SeqAccess<'de> for Guard<'_, X> {
    type Error = X::Error;

    #[inline]
    fn next_element_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, X::Error> {
        self.inner.next_element_seed(self.wrap(seed))
    }
}

impl<'de, X: MapAccess<'de>> MapAccess<'de> for Guard<'_, X> {
    type Error = X::Error;

    #[inline]
    fn next_key_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, X::Error> {
        self.inner.next_key_seed(self.wrap(seed))
    }

    #[inline]
    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, X::Error> {
        self.inner.next_value_seed(self.wrap(seed))
    }
}

impl<'de, 'b, X: EnumAccess<'de>> EnumAccess<'de> for Guard<'b, X> {
    type Error = X::Error;
    type Variant = Guard<'b, X::Variant>;

    #[inline]
    fn variant_seed<S: DeserializeSeed<'de>>(
        self,
        seed: S,
    ) -> Result<(S::Value, Self::Variant), X::Error> {
        let Self { inner, budget, depth } = self;
        let (index, inner) = inner.variant()?;
        match seed.deserialize(U32Deserializer::<X::Error>::new(index)) {
            Ok(variant) => Ok((variant, Guard { inner, budget, depth })),
            Err(_) => Err(budget.stop(TypeError::UnknownVariant { index })),
        }
    }
}

impl<'de, X: VariantAccess<'de>> VariantAccess<'de> for Guard<'_, X> {
    type Error = X::Error;

    #[inline]
    fn unit_variant(self) -> Result<(), X::Error> {
        self.inner.unit_variant()
    }

    #[inline]
    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value, X::Error> {
        let seed = self.wrap(seed);
        self.inner.newtype_variant_seed(seed)
    }

    enter! { tuple_variant(length: usize) struct_variant(fields: Names) }
}
