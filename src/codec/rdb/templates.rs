//! The hash templates of RDB 15: field names that are stored once, for hashes that hold only values.

use std::collections::BTreeMap;
use std::io::BufRead;
use std::sync::Arc;

use super::decode::{add_field, at};
use super::error::{Error, Result};
use super::format::Packing;
use super::input::Input;
use super::packed::{Elements, Parsed};
use crate::types::{Draft, Hash};

const PACKED_NAMES: u64 = 0;
const COUNTED_NAMES: u64 = 1;

/// In one allocation, since a name may take a single byte of the file.
#[derive(Clone, Default)]
struct Names {
    bytes: Vec<u8>,
    ends: Vec<usize>,
}

impl Names {
    fn push(&mut self, name: &[u8]) {
        self.bytes.extend_from_slice(name);
        self.ends.push(self.bytes.len());
    }

    fn iter(&self) -> impl Iterator<Item = &[u8]> {
        let mut start = 0;
        self.ends.iter().map(move |&end| &self.bytes[std::mem::replace(&mut start, end)..end])
    }
}

/// The templates that a file has defined so far. A clone shares them.
#[derive(Clone, Default)]
pub struct Templates(Option<Arc<BTreeMap<u64, Names>>>);

impl Templates {
    /// Reads the record of one template.
    pub fn define<R: BufRead>(&mut self, input: &mut Input<R>) -> Result<()> {
        let (offset, id) = (input.offset(), input.length()?);
        let names = read_names(input, COUNTED_NAMES)?;
        if self.names(id).is_ok() {
            return Err(Error::damaged(offset, "a hash template appears twice"));
        }
        Arc::make_mut(self.0.get_or_insert_default()).insert(id, names);
        Ok(())
    }

    /// `inline` hashes bring their own names. `packed` ones have a listpack of an id and the values.
    pub fn read_hash<R: BufRead>(
        &self,
        input: &mut Input<R>,
        inline: bool,
        packed: bool,
    ) -> Result<Draft<Hash>> {
        let own_names = match inline {
            true => Some(input.length().and_then(|form| read_names(input, form))?),
            false => None,
        };
        let offset = input.offset();
        if packed {
            return at(offset, self.unpack(own_names.as_ref(), input.string()?));
        }
        let names = match &own_names {
            Some(names) => names,
            None => at(offset, self.names(input.length()?))?,
        };
        let mut hash = Draft::default();
        for name in names.iter() {
            at(offset, add_field(&mut hash, name, input.string()?))?;
        }
        Ok(hash)
    }

    fn unpack(&self, own_names: Option<&Names>, listpack: &[u8]) -> Parsed<Draft<Hash>> {
        let mut values = Elements::new(Packing::Listpack, listpack)?;
        let id = values.integer()? as u64;
        let mut hash = Draft::default();
        for name in own_names.map_or_else(|| self.names(id), Ok)?.iter() {
            add_field(&mut hash, name, &values.required()?.spelled())?;
        }
        values.next()?.map_or(Ok(hash), |_| Err("a hash has more values than its template"))
    }

    fn names(&self, id: u64) -> Parsed<&Names> {
        self.0.as_ref().and_then(|all| all.get(&id)).ok_or("a hash's template is not defined")
    }
}

fn read_names<R: BufRead>(input: &mut Input<R>, form: u64) -> Result<Names> {
    let (offset, mut names) = (input.offset(), Names::default());
    match form {
        PACKED_NAMES => {
            let mut elements = at(offset, Elements::new(Packing::Listpack, input.string()?))?;
            while let Some(name) = at(offset, elements.next())? {
                names.push(&name.spelled());
            }
        }
        COUNTED_NAMES => {
            for _ in 0..input.length()? {
                names.push(input.string()?);
            }
        }
        _ => return Err(Error::damaged(offset, "unknown form of a hash template")),
    }
    if names.ends.is_empty() {
        return Err(Error::damaged(offset, "a hash template has no fields"));
    }
    Ok(names)
}
