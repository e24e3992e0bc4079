//! Read-only tables on a Lua that has none.
//!
//! A sealed table is an empty stand-in. Its hidden metatable reads from the real contents and
//! refuses writes. The functions that bypass metatables are guarded in [`super::guards`].

use crate::script::vm::{Fault, Frame, Index, Registered, Returned, TOP, Value};

pub const READ_ONLY: &str = "Attempt to modify a readonly table";

/// Replaces the table at the top with its sealed stand-in, and seals the tables in it.
pub fn seal(lua: &mut Frame) -> Result<(), Fault> {
    let contents = lua.height();
    seal_members(lua)?;
    lua.push_table(0)?;
    lua.push_table(0)?;
    lua.push_native(|_| Err(Fault::message(READ_ONLY)))?;
    lua.set_field(-2, "__newindex")?;
    // `getmetatable` gives the stand-in itself, which is as read-only as a metatable should be.
    lua.push_copy(-2)?;
    lua.set_field(-2, "__metatable")?;
    lua.set_metatable(-2);
    set_contents(lua, contents + 1, contents)?;
    lua.replace(contents);
    Ok(())
}

/// Seals the tables that the table at the top holds.
pub fn seal_members(lua: &mut Frame) -> Result<(), Fault> {
    let table = lua.height();
    lua.for_each_entry(table, |lua| {
        if lua.get(TOP) == Value::Table && !push_contents(lua, table + 2)? {
            lua.push_copy(-2)?;
            lua.push_copy(-2)?;
            seal(lua)?;
            lua.set_entry(table)?;
        }
        Ok(())
    })
}

/// Makes the stand-in show other contents. Both positions count from the bottom.
pub fn set_contents(lua: &mut Frame, stand_in: Index, contents: Index) -> Result<(), Fault> {
    assert!(lua.push_metatable(stand_in)?);
    lua.push_copy(contents)?;
    lua.set_field(-2, "__index")?;
    lua.push_kept(Registered::SealedContents)?;
    lua.push_copy(stand_in)?;
    lua.push_copy(contents)?;
    lua.set_entry(-3)?;
    lua.pop(2);
    Ok(())
}

/// If the table at `table` (from the bottom) is sealed, pushes its contents.
pub fn push_contents(lua: &mut Frame, table: Index) -> Result<bool, Fault> {
    if !lua.push_metatable(table)? {
        return Ok(false);
    }
    lua.pop(1);
    lua.push_kept(Registered::SealedContents)?;
    lua.push_copy(table)?;
    lua.look_up(-2);
    lua.replace(-2);
    let is_sealed = lua.get(TOP) == Value::Table;
    lua.pop(Index::from(!is_sealed));
    Ok(is_sealed)
}

/// Makes reading a missing field of the table at the top an error.
pub fn forbid_missing_fields(lua: &mut Frame) -> Result<(), Fault> {
    lua.push_table(0)?;
    lua.push_native(report_missing_field)?;
    lua.set_field(-2, "__index")?;
    lua.set_metatable(-2);
    Ok(())
}

fn report_missing_field(lua: &mut Frame) -> Returned {
    let name = String::from_utf8_lossy(lua.text_argument(2)?);
    Err(Fault::message(format!("Script attempted to access nonexistent global variable '{name}'")))
}
