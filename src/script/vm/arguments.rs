//! A native function's arguments, checked with the wording of Lua's own library.

use super::{Fault, Frame, Index, Value};
use crate::script::c_numbers::truncate;

impl<'call> Frame<'call> {
    pub fn argument_count(&self) -> Index {
        self.argument_count
    }

    /// Argument `position`, from 1; nil if there are fewer.
    #[inline]
    pub fn argument(&self, position: Index) -> Value<'call> {
        if !(1..=self.argument_count).contains(&position) {
            return Value::Nil;
        }
        // SAFETY: the index is valid, and string arguments stay for the whole call.
        unsafe { self.read(position) }
    }

    pub fn wrong_type(&self, position: Index, expected: &str) -> Fault {
        let given = position <= self.argument_count;
        let found = if given { self.argument(position).type_name() } else { "no value" };
        Fault::argument(position, format!("{expected} expected, got {found}"))
    }

    pub fn table_argument(&self, position: Index) -> Result<(), Fault> {
        match self.argument(position) {
            Value::Table => Ok(()),
            _ => Err(self.wrong_type(position, "table")),
        }
    }

    pub fn text_argument(&self, position: Index) -> Result<&'call [u8], Fault> {
        match self.argument(position) {
            Value::Text(text) => Ok(text),
            Value::Number(_) if self.text(position).is_some() => self.text_argument(position),
            _ => Err(self.wrong_type(position, "string")),
        }
    }

    pub fn number_argument(&self, position: Index) -> Result<f64, Fault> {
        let number = match self.argument(position) {
            Value::Number(number) => Some(number),
            Value::Text(_) => self.number(position),
            _ => None,
        };
        number.ok_or_else(|| self.wrong_type(position, "number"))
    }

    pub fn integer_argument(&self, position: Index) -> Result<i64, Fault> {
        self.number_argument(position).map(truncate)
    }

    pub fn optional_integer_argument(&self, position: Index) -> Result<Option<i64>, Fault> {
        match self.argument(position) {
            Value::Nil => Ok(None),
            _ => self.integer_argument(position).map(Some),
        }
    }
}
